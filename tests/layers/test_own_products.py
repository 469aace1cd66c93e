"""In a layer's own code, only the operands of a product with a weight are rounded."""

import re

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers as L
from keras import ops
from support import (
    assert_close,
    assert_same,
    floats,
    forward_backward,
    normal,
    q,
    q_apart,
    spiky,
    uneven,
)
from zoo import Own

import tf_lowprec as lp
from tf_lowprec.backend import devices

COARSE = lp.Precision(4, 4, 4)


def converted(function, shape, *inputs, precision=COARSE):
    inputs = [keras.Input(x.shape[1:]) for x in inputs]
    source = keras.Model(inputs, Own(function, shape)(*inputs))
    return source, lp.quantize_model(source, precision, classifier=None, dither=None)


PRODUCTS = {
    "matmul": (lambda x, w: x @ w, (5, 3)),
    "einsum": (lambda x, w: ops.einsum("...a,ab->...b", x, w), (5, 3)),
    "a slice": (lambda x, w: ops.matmul(x, w[0]), (1, 5, 3)),
    "a masked weight": (lambda x, w: ops.matmul(x, w * tf.ones((5, 3))), (5, 3)),
    "on the left": (
        lambda x, w: ops.swapaxes(ops.transpose(w) @ ops.swapaxes(x, 1, 2), 1, 2),
        (5, 3),
    ),
    "convolution": (lambda x, w: ops.conv(x, w), (1, 5, 3)),
}


@pytest.mark.parametrize("graph", [False, True])
@pytest.mark.parametrize("name", PRODUCTS)
def test_the_operands_of_all_three_products_are_rounded_and_nothing_else(name, graph):
    (function, shape), x, other = PRODUCTS[name], normal(2, 4, 5), normal(2, 4, 3, seed=1)
    _, model = converted(lambda x, w, other: function(x, w) * other, shape, x, other)
    run = (tf.function if graph else lambda f: f)(lambda: forward_backward(model, [x, other]))
    (y,), (dx, dother), (dw,) = run()
    w, dy = floats(model)[0].reshape(5, 3), normal(2, 4, 3, seed=7)
    g, product = q(dy * other, 4), q(x, 4) @ w
    assert_close([y, dx, dother], [product * other, g @ w.T, dy * product], 1e-6)
    assert_close(np.reshape(dw, (5, 3)), q(np.einsum("bta,btc->ac", q(x, 4), g), 4), 1e-6)


@pytest.mark.parametrize("name", PRODUCTS)
def test_a_row_is_the_vector_that_the_product_sums_over(name):
    x, (function, shape) = uneven(2, 4, 5), PRODUCTS[name]
    _, model = converted(function, shape, x, precision=lp.Precision.per_channel(4))
    assert_close(model([x]), q_apart(x, (0, 1), 4) @ floats(model)[0].reshape(5, 3), 1e-6)


PASSED = {
    "masked logits": (lambda x, w: x * w[0], np.float32([[0.3, -1e9, 0.01], [-1e9, 2.5, 0.7]])),
    "missing values": (lambda x, w: ops.where(ops.isnan(x), w, x), np.float32([[0.3, np.nan, 7]])),
    "timestamps": (lambda x, w: x + w, np.float32([[86_400, 86_401, 86_460]])),
}


@pytest.mark.parametrize("name", PASSED)
def test_an_input_that_is_no_operand_passes_as_it_is(name):
    function, x = PASSED[name]
    _, model = converted(function, (3,), x)
    assert_same(model([x]), function(tf.constant(x), tf.constant(floats(model)[0])))


@pytest.mark.parametrize("fill, slope", [(-1e9, 0.5), (-np.inf, 0.0)])
def test_an_attention_bias_passes_whatever_it_is_called(fill, slope):
    def attention(x, w, bias):
        query, key, value = (x @ w[i] * 5 for i in range(3))
        return ops.softmax(query @ ops.swapaxes(key, 1, 2) / 4 + bias) @ value

    distance = np.arange(32)[:, None] - np.arange(32)
    bias = np.float32(np.tile(np.where(distance >= 0, -slope * distance, fill), (4, 1, 1)))
    x = [normal(4, 32, 16), bias]
    source, model = converted(attention, (3, 16, 16), *x, precision=lp.Precision.with_outliers())
    assert_close(model(x), source(x), 0.04)


@pytest.mark.slow
@pytest.mark.parametrize("cell, gate", [(L.GRU, slice(0, 16)), (L.LSTM, slice(16, 32))])
def test_a_state_that_changes_slowly_is_carried_as_it_is(cell, gate):
    source = keras.Sequential([keras.Input((400, 1)), cell(16), L.Dense(1)])
    bias = source.layers[0].cell.bias.numpy()
    np.atleast_2d(bias)[0, gate] = np.log(np.linspace(50, 800, 16))  # It remembers so many steps.
    if cell is L.LSTM:
        bias[:16] = -bias[gate]
    source.layers[0].cell.bias.assign(bias)
    x = normal(32, 1, 1) / 2 + normal(32, 400, 1, seed=1)
    model = lp.quantize_model(source, lp.Precision.with_outliers())
    found, right = (each.predict(x, verbose=0) for each in (model, source))
    assert np.linalg.norm(found - right) < 0.03 * np.linalg.norm(right)


KERAS_OWN = {
    "transposed": lambda x: L.Conv1DTranspose(3, 2, activation="tanh")(x),
    "cell": lambda x: L.GRU(3, unroll=True)(x),
    "own": lambda x: Own(lambda x, w: x @ w, (40, 3))(x),
    "dot attention": lambda x: L.Attention()([x, x]),
    "attention's scores": lambda x: L.MultiHeadAttention(1, 40)(x, x, return_attention_scores=True)[
        0
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KERAS_OWN)
def test_under_tensor_float_32_no_product_has_an_operand_of_over_11_bits(
    name, monkeypatch, portable_backend
):
    inputs, x = keras.Input((4, 40)), spiky(2, 4, 40) / 1e3
    model = lp.quantize_model(
        keras.Model(inputs, KERAS_OWN[name](inputs)), lp.Precision.with_outliers()
    )

    def operands_and_results():
        @tf.function
        def both(x):
            with tf.GradientTape() as tape:
                tape.watch(x)
                y = model(x)
            results = [y, *tape.gradient(y, [x, *model.trainable_weights], spiky(*y.shape, seed=1))]
            needed, rest = set(), [z.op for z in results]
            while rest:
                new = {z.op for z in rest.pop().inputs} - needed
                needed |= new
                rest += new
            products = [op for op in needed if re.match("(Batch)?MatMul|Einsum|Conv", op.type)]
            # A convolution's gradient takes shapes too, which are integers or zeros.
            return results, [z for op in products for z in op.inputs if z.dtype == tf.float32]

        results, operands = both(tf.constant(x))
        return results, any((z.numpy().view("int32") % 2**13).any() for z in operands)

    plain, loses_bits = operands_and_results()
    monkeypatch.setattr(devices, "may_use_tensor_float", lambda: True)
    split, still_loses_bits = operands_and_results()
    assert loses_bits and not still_loses_bits
    assert_close(split, plain, 0.02)
