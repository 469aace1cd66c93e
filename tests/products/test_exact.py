"""Every kernel against integer arithmetic in NumPy."""

import itertools

import keras
import numpy as np
import pytest
import tensorflow as tf
from support import PAPER, assert_same, forward_backward, normal, ops_run, products_in, q

import tf_lowprec as lp


@pytest.mark.native
@pytest.mark.parametrize("terms", [2**17, 300_001])
def test_long_sums_do_not_overflow(terms):
    a = np.full((2, terms), 127)
    b = np.stack([a[0], -a[0], np.random.default_rng(0).integers(-127, 128, terms)], 1)
    layer = lp.QuantizeWrapper(keras.layers.Dense(3, use_bias=False), PAPER, engine="integer")
    layer.build(a.shape)
    layer.kernel.assign(b)
    assert_same(layer(np.float32(a)), np.float32(a @ b))


def test_filter_gradient_over_many_pixels_does_not_overflow(route):
    layer = lp.QuantizeWrapper(keras.layers.Conv2D(1, 1, use_bias=False), PAPER, engine="integer")
    x = tf.fill((256, 32, 32, 1), 127.0)
    with tf.GradientTape() as tape:
        y = layer(x)
    assert tape.gradient(y, layer.trainable_weights, x)[0].numpy().item() == q(127 * 127 * 2**18)


def check(layer, x, forward, input_gradient, weight_gradient):
    """Sums of 8-bit products are exact in float64."""
    layer.build(x.shape)
    layer.bias.assign(normal(*layer.bias.shape, seed=2))
    w, b = q(layer.kernel.numpy()), q(layer.bias.numpy())
    (y,), (dx,), (dw, db) = forward_backward(lp.QuantizeWrapper(layer, PAPER, engine="integer"), x)
    z = forward(q(x), w) + b
    g = q(normal(*z.shape, seed=7) * (z > 0))
    spread = tuple(i for i in range(g.ndim) if ((1,) * g.ndim + b.shape)[i - g.ndim] == 1)
    np.testing.assert_array_equal(y, np.maximum(z, 0))
    np.testing.assert_array_equal(dx, input_gradient(g, w))
    np.testing.assert_array_equal(dw, q(weight_gradient(q(x), g)))
    np.testing.assert_array_equal(db, q(g.sum(spread)).reshape(b.shape))


@pytest.mark.parametrize(
    "equation, shape, output, bias",
    [
        ("ab,bc->ac", (11, 5), None, None),
        ("abcd,de->abce", (2, 3, 3, 5), None, None),
        ("abc,cde->abde", (2, 3, 5), (3, 2, 4), "de"),
        ("abcd,cde->abe", (2, 3, 2, 4), (3, 5), "e"),
        ("abc,db->adc", (2, 3, 5), (4, 5), "d"),
        ("...b,bc->...c", (2, 3, 5), (4,), "c"),
    ],
)
def test_dense_and_einsum(route, equation, shape, output, bias):
    check_einsum(equation, shape, output, bias)


def test_an_einsum_that_is_no_matrix_product_multiplies_floats():
    with ops_run() as ran:
        check_einsum("abc,bcd->abd", (2, 3, 5), (3, 4), "bd")
    assert products_in(ran) == {"float"}


def check_einsum(equation, shape, output, bias):
    layer = keras.layers.Dense(16, "relu")
    if output:
        layer = keras.layers.EinsumDense(equation, output, "relu", bias)
    x, w, y = equation.replace("...", "yz").replace("->", ",").split(",")
    check(
        layer,
        normal(*shape),
        *(
            lambda a, b, e=e: np.einsum(e, a, b)
            for e in (f"{x},{w}->{y}", f"{y},{w}->{x}", f"{x},{y}->{w}")
        ),
    )


def connections(size, window, strides, dilation, padding):
    """`links[output, tap, input]` is 1 where a convolution connects them, by plain loops."""
    counts, before = [], []
    for n, k, s, d in zip(size, window, strides, dilation, strict=True):
        span = (k - 1) * d + 1
        counts.append((n - span) // s + 1 if padding == "valid" else -(-n // s))
        total = max((counts[-1] - 1) * s + span - n, 0)
        before.append({"valid": 0, "same": total // 2, "causal": span - 1}[padding])
    links = np.zeros((*counts, *window, *size))
    for out, tap in itertools.product(np.ndindex(*counts), np.ndindex(*window)):
        at = np.array(out) * strides + np.array(tap) * dilation - before
        if np.all((at >= 0) & (at < size)):
            links[(*out, *tap, *at)] = 1
    return links


@pytest.mark.parametrize(
    "size, window, strides, dilation, padding",
    [
        ((9,), (3,), (2,), (1,), "causal"),
        ((9,), (2,), (1,), (3,), "same"),
        ((6, 7), (3, 2), (1, 1), (1, 1), "valid"),
        ((6, 7), (3, 3), (2, 3), (1, 1), "same"),
        ((8, 7), (2, 3), (1, 1), (3, 2), "same"),
        ((6, 7), (1, 1), (2, 2), (1, 1), "valid"),
    ],
)
def test_convolution(route, size, window, strides, dilation, padding):
    cls = keras.layers.Conv1D if len(size) == 1 else keras.layers.Conv2D
    links = connections(size, window, strides, dilation, padding)
    o, t, i = (letters[: len(size)] for letters in ("op", "tu", "ij"))
    x, w, y = f"b{i}c", f"{t}cf", f"b{o}f"
    check(
        cls(8, window, strides, padding, dilation_rate=dilation, activation="relu"),
        normal(3, *size, 2),
        *(
            lambda a, b, e=e: np.einsum(f"{o}{t}{i},{e}", links, a, b, optimize=True)
            for e in (f"{x},{w}->{y}", f"{y},{w}->{x}", f"{x},{y}->{w}")
        ),
    )


def test_only_bytes_are_kept_for_the_backward_pass(route):
    layer = lp.QuantizeWrapper(keras.layers.Dense(8, "relu"), PAPER, engine="integer")
    layer.build((None, 6))

    def step(x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            with tf.name_scope("forward"):
                y = layer(x)
        return tape.gradient(y, [x, *layer.trainable_weights], tf.ones((5, 8)))

    graph = tf.function(step).get_concrete_function(tf.TensorSpec((5, 6))).graph
    kept, stack, seen = set(), [t.op for t in graph.outputs], set()
    while stack:
        for tensor in stack.pop().inputs:
            if tensor.name.startswith("forward"):
                is_large = tensor.shape.rank or tensor.op.type == "LowprecActivation"
                kept |= {tensor.dtype} if is_large else set()
            elif tensor.op not in seen:
                seen.add(tensor.op)
                stack.append(tensor.op)
    assert kept == {tf.int8, tf.uint8 if route == "native" else tf.bool}
