"""The three products with finer exponents or dithered gradients, against NumPy."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers as L
from support import assert_close, assert_same, forward_backward, normal, q, q_apart, uneven

import tf_lowprec as lp

PER_CHANNEL = lp.Precision.per_channel()
DITHERED = lp.Precision(gradients=lp.DynamicFixedPoint(8, "dithered"))


def step_of(x, axes):
    others = tuple(i for i in range(x.ndim) if i not in axes)
    top = np.abs(x).max(others, keepdims=True)
    return np.where(top > 0, 2.0 ** (np.frexp(top)[1] - 7), 2.0**-100)


def patches(x):
    """Those of a valid convolution with two taps."""
    return np.concatenate([x[:, :-1], x[:, 1:]], -1)


def unpatched(d):
    first, second = np.split(d, 2, -1)
    return np.pad(first, [(0, 0), (0, 1), (0, 0)]) + np.pad(second, [(0, 0), (1, 0), (0, 0)])


def run(layer, x, precision, engine, graph):
    layer.build(x.shape)
    kernel = uneven(*layer.kernel.shape, seed=1)
    kernel[..., 2] = 0
    layer.set_weights([kernel, np.abs(normal(*layer.bias.shape, seed=2))])
    wrapped = lp.QuantizeWrapper(layer, precision, engine)
    if not graph:
        return forward_backward(wrapped, x)
    seed = normal(*layer.compute_output_shape(x.shape), seed=7)

    @tf.function(input_signature=[tf.TensorSpec((None, *x.shape[1:]))])
    def step(x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            y = wrapped(x)
        return [y], *tape.gradient(y, [[x], wrapped.trainable_weights], tf.constant(seed))

    return step(x)


@pytest.mark.parametrize("convolution, graph", [(False, True), (True, True), (False, False)])
def test_per_channel_products_with_a_zero_row_and_a_zero_channel(route, engine, convolution, graph):
    x = uneven(11, 5, 6)
    x[4] = 0
    layer = L.Conv1D(8, 2, activation="relu") if convolution else L.Dense(8, "relu")
    (y,), (dx,), (dw, db) = run(layer, x, PER_CHANNEL, engine, graph)

    rows = (0,) if convolution else (0, 1)
    w, b = np.float64(layer.kernel.numpy()).reshape(-1, 8), layer.bias.numpy()
    assert_same([w, np.float64(b)], [q_apart(w, (1,)), q_apart(b, (0,))])
    xq = patches(q_apart(x, rows)) if convolution else q_apart(x, rows)
    z = xq @ w + b
    g = normal(*z.shape, seed=7) * (z > 0)
    dither = {"dither": True, "pixels": 4 if convolution else 1}
    sx, sw = step_of(x, rows), step_of(w, (1,))
    expected_dx = q_apart(g * sw, rows, **dither) @ (w / sw).T
    sums = np.einsum("bti,bto->io", xq / sx, q_apart(g * sx, (2,), **dither))
    assert_same(y, np.float32(np.maximum(z, 0)))
    assert_same(dx, np.float32(unpatched(expected_dx) if convolution else expected_dx))
    assert_same(np.reshape(dw, w.shape), np.float32(q_apart(sums, (1,))))
    assert_same(db, np.float32(q_apart(g.sum((0, 1)), (0,))))
    assert np.any(dx[4]) and np.any(dw[..., 2])


def test_dithered_gradients_per_tensor(route):
    check_dithered_gradients("integer")


def test_dithered_gradients_per_tensor_on_the_simulated_engine(backend):
    check_dithered_gradients("simulated")


def check_dithered_gradients(engine):
    x, layer = normal(11, 5, 6), L.Conv1D(8, 2, activation="relu")
    (y,), (dx,), (dw, db) = run(layer, x, DITHERED, engine, graph=True)
    w = np.float64(layer.kernel.numpy()).reshape(-1, 8)
    g = q_apart(normal(*y.shape, seed=7) * (y.numpy() > 0), (), dither=True, pixels=4)
    assert_same(dx, np.float32(unpatched(g @ w.T)))
    # A weight's gradient keeps its position from step to step, and is rounded to nearest.
    assert_close(
        [dw, db],
        [q(np.einsum("bti,bto->io", patches(q(x)), g)).reshape(2, 6, 8), q(g.sum((0, 1)))],
        0,
    )


LAYERS = {
    "heads": lambda: L.EinsumDense("abc,cde->abde", (5, 2, 4), "relu", "de"),
    "permuted": lambda: L.EinsumDense("abc,dc->adb", (4, 5), "tanh", "d"),
    "no_matrix": lambda: L.EinsumDense("abc,bcd->abd", (5, 4), None, "bd"),
    "channels_first": lambda: L.Conv1D(4, 2, data_format="channels_first"),
}
MIXED = [
    lp.Precision(weights=lp.DynamicFixedPoint(8, per="channel")),
    lp.Precision(activations=lp.DynamicFixedPoint(8, per="row")),
    lp.Precision(*[lp.DynamicFixedPoint(8, "dithered", per="channel")] * 3),
    lp.Precision(*[lp.DynamicFixedPoint(8, per="row")] * 3),
]


@pytest.mark.parametrize(
    "name, precision",
    [(name, p) for name in LAYERS for p in (PER_CHANNEL, DITHERED)] + [("heads", p) for p in MIXED],
    ids=str,
)
def test_engines_agree_and_stay_near_float(name, precision, backend):
    model, x = keras.Sequential([keras.Input((5, 6)), LAYERS[name]()]), normal(3, 5, 6)
    simulated, integer = (
        forward_backward(lp.quantize_model(model, precision, engine=engine), x)
        for engine in ("simulated", "integer")
    )
    assert_same(integer, simulated)
    assert_close(integer[0], forward_backward(model, x)[0], 0.03)


@pytest.mark.parametrize("precision", [PER_CHANNEL, DITHERED], ids=str)
@pytest.mark.parametrize("make", [lambda: L.Dense(8), lambda: L.Conv1D(8, 1)])
@pytest.mark.native
def test_all_three_products_take_int8(make, precision):
    layer = lp.QuantizeWrapper(make(), precision, "integer")
    layer.build((None, 3, 6))
    graph = tf.function(lambda: forward_backward(layer, normal(5, 3, 6))).get_concrete_function()
    names = "LowprecOutput", "LowprecInputGradient", "LowprecWeightGradient"
    ops = [op for op in graph.graph.get_operations() if op.type in names or "MatMul" in op.type]
    found = [(op.type, op.get_attr("A"), op.get_attr("B")) for op in ops]
    assert found == [(name, tf.int8, tf.int8) for name in names]


def test_tiny_gradients_keep_their_bits(route, engine):
    x, layer = tf.constant(normal(9, 6) * 1e-4), L.Dense(8, use_bias=False)
    layer = lp.QuantizeWrapper(layer, PER_CHANNEL, engine)
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(x)
        y = layer(x)
    large, small = (tape.gradient(y, x, tf.constant(normal(9, 8) * s)) for s in (1, 2.0**-88))
    assert_same(small * 2.0**88, large)
