"""A tensor that the user can reach keeps its gradient, although a fused op would skip it."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers as L
from keras import ops
from support import normal, ops_run

import tf_lowprec as lp

X = normal(2, 16, 64)


def attention(q, k, v, show):
    scores = show("scores", ops.einsum("bqd,bkd->bqk", q, k) / 8)
    return show("result", show("weights", ops.softmax(scores)) @ v)


def gate(x, y, _, show):
    return show("product", show("activation", x * show("sigmoid", ops.sigmoid(x))) * y)


def norm(x, y, _, show):
    square = show("square", ops.mean(x * x, -1, keepdims=True))
    return show("sum", x * ops.rsqrt(square + 1e-6) + y)


INSIDE = [(attention, name) for name in ("scores", "weights", "result")]
INSIDE += [(gate, name) for name in ("sigmoid", "activation", "product")]
INSIDE += [(norm, name) for name in ("square", "sum")]
inside = pytest.mark.parametrize(("function", "name"), INSIDE, ids=[name for _, name in INSIDE])


class Showing(L.Layer):
    def __init__(self, function, name, how):
        super().__init__()
        self.function, self.shown, self.how = function, name, how
        self.before, self.after = [L.Dense(64) for _ in range(3)], L.Dense(64)

    def call(self, x):
        found, tape = {}, tf.GradientTape()

        def show(name, y):
            if name == self.shown and self.how == "watches":
                tape.watch(y)
            return found.setdefault(name, y)

        with tape:
            y = self.after(self.function(*(dense(x) for dense in self.before), show))
            loss = tf.reduce_sum(y * y)
        if self.how == "stores":
            self.last = found[self.shown]
        if self.how == "watches":
            return y, tape.gradient(loss, found[self.shown])
        return y, found[self.shown] if self.how == "returns" else x


def model_of(*args):
    x = keras.Input(X.shape[1:])
    return keras.Model(x, Showing(*args)(x))


def assert_near(found, right):
    assert np.linalg.norm(found - right) < 0.06 * np.linalg.norm(right)


def gradient_at(model, pick=lambda model, inner: inner):
    with tf.GradientTape() as tape:
        y, inner = model(tf.constant(X))
        loss = tf.reduce_sum(y * y) + 0.01 * tf.reduce_sum(inner * inner)
    return tape.gradient(loss, pick(model, inner))


@inside
def test_a_returned_tensor(function, name):
    source = model_of(function, name, "returns")
    model, right = lp.quantize_model(source), gradient_at(source)
    assert_near(gradient_at(model), right)
    assert_near(tf.function(lambda: gradient_at(model), autograph=False)(), right)


@inside
def test_a_tensor_that_the_layer_stores(function, name):
    source = model_of(function, name, "stores")
    source(X)
    found, right = (
        gradient_at(each, lambda model, _: model.layers[1].last)
        for each in (lp.quantize_model(source), source)
    )
    assert_near(found, right)


@inside
def test_a_tensor_that_a_tape_inside_the_layer_watches(function, name):
    source = model_of(function, name, "watches")
    assert_near(lp.quantize_model(source).predict_on_batch(X)[1], source(X)[1])


def test_an_output_between_the_layers_of_a_graph():
    x = keras.Input(X.shape[1:])
    activated = L.Activation("silu")(L.Dense(64)(x))
    source = keras.Model(x, [L.Dense(4)(L.Multiply()([activated, L.Dense(64)(x)])), activated])
    assert_near(gradient_at(lp.quantize_model(source)), gradient_at(source))


@pytest.mark.native
def test_the_step_of_fit_stays_fused_although_the_weights_are_returned():
    model = lp.quantize_model(model_of(attention, "weights", "returns"))
    model.compile("adam", ["mse", None])
    with ops_run() as ran:
        model.train_on_batch(X, [X, X])
    assert "LowprecAttentionGradient" in ran
