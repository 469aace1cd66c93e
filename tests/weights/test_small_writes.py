"""A weight follows many small writes, or one warning names it and a way that works."""

import warnings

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
}
RUNS = {"eager": lambda f: f, "graph": tf.function, "xla": tf.function(jit_compile=True)}
GOAL = normal(6, 3) / 3


def repeat(function, times):
    """The texts of our warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(times):
            function()
    return [str(w.message) for w in caught if "Writes to" in str(w.message)]


def after_steps(start, steps):
    return GOAL + (start - GOAL) * (1 - TAU) ** steps


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("write", WRITES)
def test_an_integer_weight_warns_once(write, run):
    kernel = lp.quantize_model(mlp(3), PAPER, engine="integer").layers[0].kernel
    (text,) = repeat(RUNS[run](lambda: WRITES[write](kernel, GOAL)), 20)
    assert repr(kernel.path) in text and "dequantize_model" in text


def test_set_weights_warns_too():
    model = lp.quantize_model(mlp(3), PAPER, engine="integer")
    (text,) = repeat(lambda: model.set_weights([w * (1 - TAU) for w in floats(model)]), 4)
    assert "head/kernel" in text


@pytest.mark.parametrize(
    "target",
    [
        lambda: lp.quantize_model(mlp(3), PAPER, engine="simulated"),
        lambda: lp.dequantize_model(lp.quantize_model(mlp(3), PAPER, engine="integer")),
        lambda: lp.quantize_model(mlp(3), PAPER, overrides={"head": None}, engine="integer"),
    ],
    ids=["simulated", "dequantized", "overridden"],
)
def test_a_float_variable_follows(target):
    kernel = target().layers[0].kernel
    start = kernel.numpy()
    assert not repeat(tf.function(lambda: WRITES["assign"](kernel, GOAL)), 200)
    assert_close(kernel, after_steps(start, 200))


def test_an_integer_weight_follows_through_the_lazy_update():
    model, optimizer = lp.quantize_model(mlp(3), PAPER, engine="integer"), lp.LazySGD(1.0)
    model.trainable, kernel = False, model.layers[0].kernel
    start = kernel.numpy()
    assert not repeat(tf.function(lambda: optimizer.apply([TAU * (kernel - GOAL)], [kernel])), 200)
    assert_close(kernel, after_steps(start, 200), 0.03)


class Follower(L.Dense):
    def call(self, x):
        WRITES["assign"](self.kernel, GOAL)
        return super().call(x)


def test_a_layer_that_writes_in_its_call_warns_on_both_engines(engine):
    layer = lp.QuantizeWrapper(Follower(3), PAPER, engine=engine)
    (text,) = repeat(lambda: layer(normal(2, 6)), 10)
    assert "kernel" in text


def test_ordinary_writes_round_to_nearest_and_are_silent():
    source = mlp(3)
    model = lp.quantize_model(source, PAPER, engine="integer")
    kernel, seeds = model.layers[0].kernel, iter(range(9))
    assert not repeat(lambda: model.set_weights(source.get_weights()), 1)
    assert not repeat(lambda: kernel.assign(normal(6, 3, seed=next(seeds))), 9)
    assert not repeat(lambda: kernel.assign(kernel * (GOAL > 0)), 9)
    assert_same(kernel.numpy(), np.float32(q(normal(6, 3, seed=8)) * (GOAL > 0)))


def test_spectral_normalization_is_silent(engine):
    source = keras.Sequential([keras.Input((6,)), L.SpectralNormalization(L.Dense(3))])
    model = lp.quantize_model(source, PAPER, engine=engine)
    assert not repeat(lambda: model(normal(2, 6), training=True), 30)
    assert np.linalg.norm(floats(model)[-2], 2) == pytest.approx(1, abs=0.03)
