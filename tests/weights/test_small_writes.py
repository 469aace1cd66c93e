"""A write to a weight goes through the lazy update, so small writes add up."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers as L
from support import PAPER, assert_close, assert_same, floats, mlp, normal, q

import tf_lowprec as lp

TAU = 0.005
WRITES = {
    "assign": lambda w, goal: w.assign((1 - TAU) * w + TAU * goal),
    "assign_add": lambda w, goal: w.assign_add(TAU * (-w + goal)),
    "assign_sub": lambda w, goal: w.assign_sub(TAU * (w - goal)),
    "its value": lambda w, goal: w.value.assign_sub(TAU * (w.value - goal)),
}
RUNS = {"eager": lambda f: f, "graph": tf.function, "xla": tf.function(jit_compile=True)}
GOAL = normal(6, 3) / 3


def repeat(function, times):
    for _ in range(times):
        function()


def after_steps(start, steps):
    return GOAL + (start - GOAL) * (1 - TAU) ** steps


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("write", WRITES)
def test_an_integer_weight_follows_small_writes(write, run):
    model = lp.quantize_model(mlp(3))
    kernel, steps = model.layers[0].kernel, 40 if run == "eager" else 200
    start = kernel.numpy()
    repeat(RUNS[run](lambda: [WRITES[write](kernel, GOAL), None][1]), steps)
    assert_close(kernel, after_steps(start, steps), 1e-4)
    assert_close(floats(model)[0], after_steps(start, steps), 2.0**-7)


def test_set_weights_adds_up_too():
    model = lp.quantize_model(mlp(3))
    start = model.get_weights()[0]
    repeat(lambda: model.set_weights([w * (1 - TAU / 5) for w in model.get_weights()]), 30)
    assert_close(model.get_weights()[0], start * (1 - TAU / 5) ** 30, 1e-5)


def test_a_function_that_was_traced_before_the_first_write_sees_it():
    kernel = lp.quantize_model(mlp(3)).layers[0].kernel
    read = tf.function(lambda: kernel * 1)
    start = read()
    kernel.assign_add(1e-4)
    assert_close(read(), start + 1e-4, 1e-6)


@pytest.mark.parametrize("size", [1e-4, 0.05, 3.0])
def test_a_step_out_and_back_loses_nothing(size):
    model = lp.quantize_model(mlp(3))
    kernel, before = model.layers[0].kernel, floats(model)
    kernel.assign_add(size * GOAL)
    kernel.assign_sub(size * GOAL)
    assert_close(kernel, before[0], 1e-5)
    assert_same(floats(model), before)


def test_a_weight_that_is_only_read_or_set_on_its_grid_holds_no_accumulator():
    model = lp.quantize_model(mlp(3))
    tf.function(lambda: model.weights[0] * 1)()
    model.set_weights(model.get_weights())
    assert model.weights[0]._accumulator.copies[0].values.numpy().size == 1


@pytest.mark.parametrize("write", ["assign", "assign_sub"])
def test_a_write_of_nan_shows(write):
    model = lp.quantize_model(mlp(3))
    getattr(model.weights[0], write)(GOAL * np.nan)
    assert not np.isfinite(model(normal(2, 6))).any()


class Follower(L.Dense):
    def call(self, x):
        WRITES["assign"](self.kernel, GOAL)
        return super().call(x)


def test_a_layer_that_writes_in_its_call_follows_on_both_engines(engine):
    layer = lp.QuantizeWrapper(Follower(3), PAPER, engine=engine)
    layer.build((None, 6))
    start = layer.kernel.numpy()
    repeat(tf.function(lambda: layer(normal(2, 6))), 200)
    assert_close(layer.kernel, after_steps(start, 200), 0.01)


def test_a_layer_computes_with_the_nearest_value_and_a_pruned_weight_is_zero():
    model = lp.quantize_model(mlp(3), PAPER)
    kernel, value = model.layers[0].kernel, normal(6, 3)
    kernel.assign(value)
    assert_same(floats(model)[0], np.float32(q(value)))
    kernel.assign(kernel * (GOAL > 0))
    assert not kernel.numpy()[GOAL <= 0].any()


def test_spectral_normalization_keeps_its_norm(engine):
    source = keras.Sequential([keras.Input((6,)), L.SpectralNormalization(L.Dense(3))])
    model = lp.quantize_model(source, PAPER, engine=engine)
    repeat(lambda: model(normal(2, 6), training=True), 30)
    assert np.linalg.norm(floats(model)[-2], 2) == pytest.approx(1, abs=0.03)
