"""Exponents per channel and per row, and dithered rounding, against NumPy."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from support import assert_same, normal, q_apart, uneven

import tf_lowprec as lp

AXES = {"tensor": (), "channel": (2,), "row": (0, 1)}


@pytest.mark.parametrize("rounding", ["nearest", "dithered"])
@pytest.mark.parametrize("per", AXES)
def test_equals_numpy_eagerly_and_in_every_kind_of_graph(per, rounding):
    x = uneven(11, 41, 40)
    x[3], x[..., 5] = 0, 0
    format = lp.DynamicFixedPoint(8, rounding, per=per)
    expected = np.float32(q_apart(x, AXES[per], dither=rounding == "dithered"))

    def run(x):
        return lp.quantize(x, format)

    assert_same([run(x), format.decode(*format.encode(x))], [expected] * 2)
    for shape in [x.shape, (None, None, 40), (None, 41, None), None]:
        assert_same(tf.function(run, input_signature=[tf.TensorSpec(shape)])(x), expected)
    assert_same(tf.function(run, jit_compile=True)(x), expected)


@pytest.mark.parametrize("bits", [2, 4, 8, 16, 24])
@pytest.mark.parametrize("per", AXES)
def test_dithering_twice_changes_nothing(per, bits):
    format, x = lp.DynamicFixedPoint(bits, "dithered", per=per), uneven(9, 30, 7, seed=bits)
    once = lp.quantize(x, format)
    assert_same(once, np.float32(q_apart(x, AXES[per], bits, dither=True)))
    assert_same(lp.quantize(once, format), once)


def test_exponents_broadcast_against_the_mantissas():
    shapes = {"tensor": (), "channel": (1, 1, 4), "row": (2, 3, 1)}
    for per, shape in shapes.items():
        mantissa, exponent = lp.DynamicFixedPoint(8, per=per).encode(normal(2, 3, 4))
        assert (mantissa.dtype, exponent.dtype, exponent.shape) == (tf.int8, tf.int32, shape)
        for odd in (np.float32(0.75), np.float32([0.75]), np.zeros((0, 3), "float32")):
            assert_same(lp.quantize(odd, lp.DynamicFixedPoint(8, "dithered", per=per)), odd)


def test_a_nan_spoils_its_own_row_alone():
    y = lp.quantize([[1.0, np.nan], [1.0, 0.5]], lp.DynamicFixedPoint(8, per="row")).numpy()
    assert not np.isfinite(y[0]).any() and y[1].tolist() == [1.0, 0.5]


@pytest.mark.parametrize(
    "format, step",
    [(lp.DynamicFixedPoint(8, "dithered"), 2**-6), (lp.FloatingPoint(2, 3, "dithered"), 2**-3)],
)
def test_dither_is_unbiased_along_both_axes_and_keeps_zeros(format, step):
    for share in (0.03, -0.3, 0.5):
        x = np.full((1000, 1000), share * step, "float32")
        x[0], x[1] = 1, 0
        y = lp.quantize(x, format).numpy()
        assert not y[1].any()
        for axis in (0, 1):
            np.testing.assert_allclose(y[2:].mean(axis) / step, share, atol=0.01)


def test_dither_pushes_no_channel_either_way():
    """Small values of both signs must not add up to the same error on every step."""
    x, format = 1e-4 * normal(4096, 8), lp.DynamicFixedPoint(8, "dithered")
    x[0, 0] = 1
    up, down = (lp.quantize(sign * x, format).numpy() for sign in (1, -1))
    assert np.count_nonzero(up) > 100 and np.array_equal(up, -down)


def test_stochastic_rounding_takes_each_rows_own_step():
    x = np.float32([[1.0] + [2**-8] * 4000]) * np.float32([[1], [1024]])
    y = lp.quantize(x, lp.DynamicFixedPoint(8, "stochastic", per="row")).numpy()
    np.testing.assert_allclose(y[:, 1:].mean(1), x[:, 1], rtol=0.1)


def test_the_gradient_takes_its_format():
    x, g = tf.zeros((30, 7)), uneven(30, 7)
    with tf.GradientTape() as tape:
        tape.watch(x)
        y = lp.quantize(x, None, gradient=lp.Precision.per_channel().gradients)
    assert_same(tape.gradient(y, x, tf.constant(g)), np.float32(q_apart(g, (0,), dither=True)))


def test_configs_and_bad_arguments():
    precision = lp.Precision.per_channel(6)
    config = keras.saving.serialize_keras_object(precision)
    assert keras.saving.deserialize_keras_object(config) == precision != lp.Precision(6, 6, 6)
    with pytest.raises(ValueError, match="`per` must be.*'column'"):
        lp.DynamicFixedPoint(8, per="column")
    with pytest.raises(ValueError, match="`bits`"):
        lp.Precision.per_channel(1)
