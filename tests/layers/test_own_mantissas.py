"""A product in a layer's own code multiplies its weight's mantissas, however it is written."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers as L
from keras import ops
from support import assert_close, assert_same, forward_backward, live_ops, normal, uneven
from zoo import Own, Tied

import tf_lowprec as lp
from tf_lowprec.layers.rules import gated_cells

RECIPE = lp.Precision.with_outliers()
FLOAT_PRODUCTS = ("MatMul", "BatchMatMul", "Einsum", "Conv", "Depthwise")
EARLIER = np.float32([1, 1, 0])[:, None, None] * np.ones((3, 6, 2), "float32")
ROWS, STEPS, IMAGES = (5, 6), (2, 4, 6), (2, 5, 4, 6)
# The function, and the shapes of its input and its weight.
PRODUCTS = {
    "matmul": (lambda x, w: x @ w, ROWS, (6, 3)),
    "bias and relu": (lambda x, w: ops.relu(x @ w[1:] + w[0]), STEPS, (7, 3)),
    "silu": (lambda x, w: ops.silu(x @ w), ROWS, (6, 3)),
    "tensordot": (lambda x, w: tf.tensordot(x, w, 1), STEPS, (6, 2, 3)),
    "split": (lambda x, w: ops.multiply(*(x @ part for part in tf.split(w, 2, 1))), ROWS, (6, 4)),
    "uneven split": (lambda x, w: x @ tf.split(w, [1, 3], -1)[1], ROWS, (6, 4)),
    "unstacked": (lambda x, w: x @ tf.unstack(w, axis=1)[1], ROWS, (6, 2, 3)),
    "sliced": (lambda x, w: x @ w[None, 1, ..., ::-2], STEPS, (2, 6, 5)),
    "on the left": (lambda x, w: tf.matmul(w, x, True, True), STEPS, (6, 3)),
    "into experts": (lambda x, w: ops.einsum("th,ehm->etm", x, w), ROWS, (3, 6, 4)),
    "out of experts": (lambda x, w: ops.einsum("eti,eih->eth", x, w), STEPS, (2, 6, 3)),
    "broadcast": (lambda x, w: x[:, None] @ w, STEPS, (3, 6, 2)),
    "pointwise": (lambda x, w: ops.conv(x, w), IMAGES, (1, 1, 6, 3)),
    "convolution": (lambda x, w: ops.conv(x, w, 2, "same"), IMAGES, (3, 2, 6, 3)),
    "depthwise": (lambda x, w: ops.depthwise_conv(x, w), IMAGES, (2, 2, 6, 2)),
}
# The exponents of these weights vary along the sum, or the weights are computed.
WIDE = {
    "transposed": (lambda x, w: x @ ops.transpose(w), ROWS, (3, 6)),
    "normalized": (lambda x, w: x @ (w / ops.std(w)), ROWS, (6, 3)),
    "deconvolution": (lambda x, w: ops.conv_transpose(x, w, 2), IMAGES, (2, 3, 3, 6)),
}


def pair(name):
    function, shape, weight = (PRODUCTS | WIDE)[name]
    source = keras.Sequential([keras.Input(batch_shape=shape), Own(function, weight)])
    source.set_weights([uneven(*weight, seed=1) / 8])
    model = lp.quantize_model(source, RECIPE, classifier=None, dither=None)
    return model, lp.dequantize_model(model), shape


@pytest.mark.parametrize("name", PRODUCTS | WIDE)
def test_inputs_on_the_grid_give_the_float_layers_result(name, route):
    model, plain, shape = pair(name)
    x = np.round(np.clip(normal(*shape), -1.9, 1.9) * 16) / 16
    found, right = forward_backward(model, x), forward_backward(plain, x)
    assert_close(found[0], right[0], 1e-4 if name == "normalized" else 1e-6)
    assert_close(found[1:], right[1:], 0.06)
    assert model.weights[0].mantissa.dtype == "int8"


@pytest.mark.native
@pytest.mark.parametrize("name", PRODUCTS | WIDE)
def test_no_float_product_is_needed(name):
    model, _, shape = pair(name)
    x = normal(*shape)
    ran, found = live_ops(lambda: keras.tree.flatten(forward_backward(model, x)))
    assert {"LowprecOutput", "LowprecInputGradient", "LowprecWeightGradient"} <= ran
    assert not [op for op in ran if op.startswith(FLOAT_PRODUCTS)]
    assert_close(found, keras.tree.flatten(forward_backward(model, x)), 1e-6)
    graph = tf.function(lambda: model(x, training=True)).get_concrete_function().graph
    kernels = {op.inputs[3].dtype for op in graph.get_operations() if op.type == "LowprecOutput"}
    assert kernels == {tf.int16 if name in WIDE else tf.int8}


@pytest.mark.parametrize("name", ["into experts", "bias and relu"])
def test_fit_takes_the_step_of_a_loop_of_ones_own(name):
    (one, _, shape), (other, _, _) = pair(name), pair(name)
    x = normal(*shape)
    one.compile(lp.LazySGD(0.5), lambda _, y: ops.sum(y**2) / 64)
    one.train_on_batch(x, x)
    with tf.GradientTape() as tape:
        loss = ops.sum(other(x, training=True) ** 2) / 64
    before = other.get_weights()
    lp.LazySGD(0.5).apply(tape.gradient(loss, other.trainable_weights), other.trainable_weights)
    assert_same(one.get_weights(), other.get_weights())
    assert not np.array_equal(before[0], other.get_weights()[0])


@pytest.mark.native
def test_a_tied_head_written_by_hand_multiplies_the_tables_mantissas():
    source, ids = Tied(), np.int32([[1, 5, 7], [2, 299, 0]])
    source(ids)
    model = lp.quantize_model(source)
    ran, found = live_ops(lambda: keras.tree.flatten(forward_backward(model, ids)))
    assert "LowprecOutput" in ran and not [op for op in ran if op.startswith(FLOAT_PRODUCTS)]
    assert_close(found, keras.tree.flatten(forward_backward(source, ids)), 0.04)


@pytest.mark.parametrize(
    "function, shape",
    [
        (lambda x, w: ops.conv(ops.pad(x, [[0, 0], [2, 0], [0, 0]]), w), (3, 6, 2)),
        (lambda x, w: ops.conv(x, w * EARLIER, padding="same"), (3, 6, 2)),
        (
            lambda x, w: ops.conv(ops.pad(x[..., None], [[0, 0], [1, 0], [0, 0], [0, 0]]), w),
            (2, 2, 1, 3),
        ),
    ],
    ids=["padded", "masked", "an image"],
)
def test_a_convolution_that_is_causal_by_hand_does_not_see_later_steps(function, shape):
    source = keras.Sequential([keras.Input((8, 6)), Own(function, shape)])
    model, x = lp.quantize_model(source, lp.Precision.per_channel()), normal(2, 8, 6)
    louder = np.concatenate([x[:, :4], 1000 * x[:, 4:]], 1)
    assert_same(model(louder)[:, :4], model(x)[:, :4])


CELLS = {
    "lstm": lambda: L.LSTM(5),
    "gru": lambda: L.GRU(5, return_sequences=True),
    "backwards": lambda: L.LSTM(5, go_backwards=True, use_bias=False, return_sequences=True),
    "both ways": lambda: L.Bidirectional(L.GRU(5, return_sequences=True)),
    "dropout": lambda: L.GRU(5, dropout=0.4, use_bias=False, seed=1),
}


@pytest.mark.parametrize("name", CELLS)
def test_a_step_with_the_products_outside_the_loop_is_that_of_the_cells_own_code(name, monkeypatch):
    x = normal(6, 7, 4)
    x[0, 2:4] = x[1, 5:] = 0
    source = keras.Sequential([keras.Input((7, 4)), L.Masking(), L.Dense(4), CELLS[name]()])
    source.set_weights([normal(*w.shape, seed=i) / 2 for i, w in enumerate(source.weights)])
    y, taken = normal(*source(x).shape, seed=1), []

    def step(takes):
        monkeypatch.setattr(gated_cells, "takes", takes)
        model = lp.quantize_model(source, lp.Precision.per_channel(16))
        model.compile(lp.LazySGD(1.0), "mse")
        before, loss = model.get_weights(), model.train_on_batch(x, y)
        return [loss, *map(np.subtract, model.get_weights(), before)]

    own = gated_cells.takes
    found = step(lambda call: taken.append(own(call)) or taken[-1])
    assert any(taken)
    assert_close(found, step(lambda call: False), 2e-3)


def test_a_gradient_penalty_through_an_lstm_keeps_its_second_derivatives():
    class Penalized(keras.Model):
        def __init__(self):
            super().__init__()
            self.lstm = L.LSTM(3)

        def call(self, x):
            with tf.GradientTape() as tape:
                tape.watch(x)
                y = self.lstm(x)
            return ops.sum(tape.gradient(y, x) ** 2, (1, 2))

    source, x, moves = Penalized(), normal(4, 3, 2), []
    source(x)
    for model in (lp.quantize_model(source, lp.Precision.per_channel(16)), source):
        model.compile(keras.optimizers.SGD(1.0), "mae")
        before = model.get_weights()
        model.train_on_batch(x, np.zeros(4))
        moves.append(list(map(np.subtract, model.get_weights(), before)))
    assert_close(*moves, 0.01)


KINDS = {
    "groups": (lambda: L.Conv2D(64, 7, groups=64), (8, 8, 64)),
    "transposed": (lambda: L.Conv2DTranspose(32, 2, 2), (2, 2, 32)),
    "volume": (lambda: L.Conv3D(16, 3), (3, 3, 3, 16)),
    "separable": (lambda: L.SeparableConv2D(64, 3, depth_multiplier=2), (4, 4, 32)),
    "lstm": (lambda: L.LSTM(32), (3, 32)),
    "gru": (lambda: L.GRU(32, reset_after=False), (3, 32)),
    "repeated": (lambda: L.TimeDistributed(L.Dense(64)), (3, 64)),
}


@pytest.mark.native
@pytest.mark.parametrize("name", KINDS)
def test_each_kind_is_stored_and_multiplied_as_integers(name):
    make, shape = KINDS[name]
    source = keras.Sequential([keras.Input(shape), make()])
    report = lp.summary(lp.quantize_model(source, RECIPE), None)
    assert report.stored_bytes < 1.3 * source.count_params()
    assert "Integer: 100.0%" in str(report)
