"""What nearest rounding does to the gradient that leaves batch normalization, and the remedies."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers as L
from support import assert_close, encode, normal, q

import tf_lowprec as lp

ROWS = 8192
X = np.maximum(normal(ROWS, 8), 0)  # As after a ReLU, the inputs have a mean.
W = normal(8, 4, seed=1)
ARRIVING = np.float32(np.random.default_rng(2).standard_t(4, (ROWS, 4)) + 0.2)  # Heavy tails.


def kernel_gradient(format, dither=None):
    dense = L.Dense(4, use_bias=False)
    model = keras.Sequential([keras.Input((8,)), dense, L.BatchNormalization(), L.ReLU()])
    dense.set_weights([W])
    keras.utils.set_random_seed(0)
    model = lp.quantize_model(
        model, lp.Precision(None, None, format), dither=dither, engine="simulated"
    )
    with tf.GradientTape() as tape:
        y = model(X, training=True)
    return tape.gradient(y, model.trainable_weights[0], tf.constant(ARRIVING)).numpy()


def leaving():
    """The exact gradient at the normalization's input, and where the ReLU let none through."""
    z = np.float64(X) @ W
    deviation = np.sqrt(z.var(0) + 1e-3)
    unit = (z - z.mean(0)) / deviation
    g = ARRIVING * (unit > 0)
    return (g - g.mean(0) - unit * (g * unit).mean(0)) / deviation, g == 0


def error(gradient):
    exact = X.T @ leaving()[0]
    return np.linalg.norm(gradient - exact) / np.linalg.norm(exact)


def noise(bits):
    """The `error` to expect at most if roundings are unbiased: half a step each, independently."""
    exact = leaving()[0]
    half_step = 2.0 ** (encode(exact, bits)[1] - 1)
    return half_step * np.linalg.norm(X) * np.sqrt(exact.shape[1]) / np.linalg.norm(X.T @ exact)


def test_nearest_rounding_drops_the_batch_terms():
    exact, blocked = leaving()
    rounded = kernel_gradient(8)
    assert_close(rounded, q(X.T @ q(exact)), 2**-6)
    assert np.mean(q(exact)[blocked] == 0) > 0.9
    assert error(rounded) > 3 * noise(8)
    assert error(X.T @ np.where(blocked, exact, q(exact))) < noise(8)


@pytest.mark.parametrize(("bits", "rounding"), [(16, "nearest"), (8, "stochastic")])
def test_wider_or_stochastic_gradients_keep_them(bits, rounding):
    assert error(kernel_gradient(lp.DynamicFixedPoint(bits, rounding))) < noise(bits)


def test_the_default_dithers_and_keeps_them():
    assert error(kernel_gradient(8, "auto")) < noise(8)


@pytest.mark.parametrize("side", [4, 8, 32])
def test_dither_is_unbiased_at_every_pixel_over_a_batch(side):
    """Thresholds never change, so what is left at a pixel would add up over the steps."""
    layer = L.DepthwiseConv2D(1, use_bias=False, depthwise_initializer="ones")
    layer = lp.QuantizeWrapper(
        layer, lp.Precision(None, None, lp.DynamicFixedPoint(8, "dithered")), engine="simulated"
    )
    x, g = tf.zeros((64, side, side, 3)), np.full((64, side, side, 3), 0.3 * 2**-6, "float32")
    g[..., 0] = 1
    with tf.GradientTape() as tape:
        tape.watch(x)
        y = layer(x)
    shares = tape.gradient(y, x, tf.constant(g)).numpy()[..., 1:].mean(0) * 2**6
    np.testing.assert_allclose(shares, 0.3, atol=2 / 64)
