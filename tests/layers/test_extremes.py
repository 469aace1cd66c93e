"""Seeded draws of extreme sizes and constants for the fused ops, against the float layer."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers as L
from keras import ops
from support import forward_backward, ops_run

import tf_lowprec as lp

pytestmark = pytest.mark.native


class Own(L.Layer):
    """Runs a function of the user's. Its one weight has it converted, and multiplies nothing."""

    def __init__(self, function):
        super().__init__()
        self.function, self.offset = function, self.add_weight((), "zeros")

    def call(self, *inputs):
        return self.function(*inputs) + self.offset


def compared(layer, *x, most=0.03):
    """Checks the result and the inputs' gradients. Returns the ops that ran."""
    x = [np.float32(each) for each in x]
    right = forward_backward(lambda_model(layer), x)
    with ops_run() as ran:
        found = forward_backward(lambda_model(lp.QuantizeWrapper(layer)), x)
    for a, b in zip([*found[0], *found[1]], [*right[0], *right[1]], strict=True):
        a, b = np.float64(a), np.float64(b)
        assert np.linalg.norm(a - b) <= most * np.linalg.norm(b)
    return ran


def lambda_model(layer):
    def run(x):
        return layer(*x)

    run.trainable_weights = []
    return run


def power(rng, least, most):
    return float(np.exp(rng.uniform(np.log(least), np.log(most))))


def attention(q, k, v):
    return ops.softmax(ops.einsum("bqd,bkd->bqk", q, k) / q.shape[-1] ** 0.5) @ v


@pytest.mark.parametrize("seed", range(8))
def test_attention_of_any_proportions(seed):
    rng = np.random.default_rng(seed)
    sizes = [int(power(rng, 4, 12)) for _ in range(3)]
    sizes[seed % 3] = int(power(rng, 500, 60_000))
    queries, keys, depth = sizes
    q, k, v = (rng.normal(size=(1, n, depth)) for n in (queries, keys, keys))
    ran = compared(
        Own(attention), q * power(rng, 0.01, 1), k, v + 1, most=0.1
    )  # Short axes are noisy.
    assert "LowprecAttentionGradient" in ran


@pytest.mark.parametrize("share", [0, 0.5], ids=["even", "one key takes half"])
def test_attention_over_a_million_keys(share):
    rng, keys = np.random.default_rng(0), 1_000_000
    q, k, v = (
        np.ones((1, 2, 4)),
        rng.normal(size=(1, keys, 4)) / 8,
        rng.normal(1, size=(1, keys, 4)),
    )
    if share:
        k[0, 0], v[0, 0] = np.log(keys) / 2, 3
    layer, x = Own(attention), list(map(np.float32, (q, k, v)))
    right = layer(*x)
    with ops_run() as ran:
        np.testing.assert_allclose(lp.QuantizeWrapper(layer)(*x), right, 0.03)
    assert "LowprecAttention" in ran


@pytest.mark.parametrize(("depth", "is_native"), [(65_536, True), (300_000, False)])
def test_a_very_deep_head(depth, is_native):
    x = np.random.default_rng(0).normal(size=(3, 1, 4, depth))
    assert ("LowprecAttention" in compared(Own(attention), *x, most=0.05)) == is_native


NORMS = {
    "root mean square": lambda x, e: x * ops.rsqrt(ops.mean(x * x, -1, keepdims=True) + e),
    "centred": lambda x, e: (x - ops.mean(x, -1, True)) * ops.rsqrt(ops.var(x, -1, True) + e),
    "epsilon outside": lambda x, e: x / (ops.sqrt(ops.mean(x * x, -1, True) + 1e-37) + e**0.5),
}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("name", NORMS)
def test_a_normalization_with_any_epsilon(name, seed):
    rng = np.random.default_rng(seed)
    epsilon = 10.0 ** (-4 * seed - 2)
    x = rng.normal(size=(2, 16, 64)) * epsilon**0.5 * 10.0 ** rng.integers(-2, 9, (2, 16, 1))
    x[:, -1] *= name == "epsilon outside"  # This is padding.
    ran = compared(Own(lambda x: NORMS[name](x, epsilon)), x)
    assert ("LowprecLayerNorm" in ran) == (name != "epsilon outside")


@pytest.mark.parametrize(
    ("function", "scale"),
    [
        (lambda x: x * ops.sigmoid(x) + 1e-9, 1e-9),
        (lambda x: 1e7 * ops.tanh(x / 1e7) * ops.sigmoid(x), 1e7),
    ],
    ids=["tiny offset", "huge cap"],
)
def test_a_constant_that_matters_only_at_an_extreme_scale(function, scale):
    compared(Own(function), scale * np.random.default_rng(0).normal(size=(2, 16, 64)))


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (lambda: L.DepthwiseConv1D(70_000), (1, 70_002, 2)),
        (lambda: L.Conv1D(4, 2, strides=2**20 + 1), (1, 2**20 + 9, 1)),
        (lambda: L.Conv2D(4, (1, 2), dilation_rate=(2**20 + 1, 1)), (1, 1, 9, 2)),
    ],
    ids=["taps", "stride", "dilation"],
)
def test_a_window_beyond_the_native_ops(make, shape):
    layer, x = make(), tf.constant(np.random.default_rng(0).normal(size=shape), "float32")
    right = layer(x)
    with ops_run() as ran:
        found = lp.QuantizeWrapper(layer)(x)
    assert np.linalg.norm(found - right) < 0.05 * np.linalg.norm(right)
    # So many taps go as groups, and the other two to the portable backend.
    is_native = isinstance(layer, L.DepthwiseConv1D) and "LowprecSplit" in ran
    assert ("LowprecOutput" in ran) == is_native


def test_pooling_with_a_stride_beyond_the_native_op():
    layers = [L.Conv2D(4, 1), L.MaxPooling2D(2, strides=2**20 + 1)]
    source = keras.Sequential([keras.Input((16, 16, 4)), *layers])
    x = np.float32(np.random.default_rng(0).normal(size=(2, 16, 16, 4)))
    np.testing.assert_allclose(lp.quantize_model(source)(x), source(x), atol=0.05)
