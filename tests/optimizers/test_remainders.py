"""Accumulators that start from what conversion has rounded off."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers as L
from support import assert_same, floats, normal

import tf_lowprec as lp
from tf_lowprec.weights.variables import weight_of

STEP = 2.0**-7
KERNEL = np.random.default_rng(0).uniform(-0.9, 0.9, (101, 99)).astype("float32")
EXAMPLES = normal(8, 101)


def converted(kernel=KERNEL, engine="integer", examples=EXAMPLES, trainable=True):
    dense = L.Dense(kernel.shape[1], use_bias=False, trainable=trainable)
    model = keras.Sequential([keras.Input(kernel.shape[:1]), dense])
    model.set_weights([kernel])
    recipe = lp.Precision.with_outliers()
    return lp.quantize_model(model, recipe, engine=engine, example_inputs=examples)


def descended(model, optimizer, gradient):
    optimizer.apply([tf.constant(gradient, "float32", KERNEL.shape)], model.trainable_variables)
    return floats(model)[0]


def variance(model, optimizer, start=KERNEL):
    """That of the weights around float's after one update, over that of a single rounding."""
    change = np.float32(normal(*KERNEL.shape, seed=1) * STEP)
    return np.mean((descended(model, optimizer, change) - (start - change)) ** 2) / (STEP**2 / 12)


@pytest.mark.parametrize("bits", [8, 16, 24])
def test_trained_weights_stay_about_one_rounding_from_floats(engine, bits):
    kept, without = (converted(engine=engine, examples=x) for x in (EXAMPLES, None))
    assert_same(floats(kept)[0], floats(without)[0])
    assert variance(kept, lp.LazySGD(1.0, accumulator_bits=bits)) == pytest.approx(1, rel=0.05)
    assert variance(without, lp.LazySGD(1.0, accumulator_bits=bits)) == pytest.approx(3, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("jit", [False, True])
def test_fit_follows_keras_adam_more_closely(jit):
    x, y = normal(64, 101, seed=1), normal(64, 99, seed=2)
    models = [converted(), converted(examples=None), lp.dequantize_model(converted())]
    models[2].set_weights([KERNEL])
    optimizers = [lp.LazyAdam.compact, lp.LazyAdam.compact, keras.optimizers.Adam]
    for model, optimizer in zip(models, optimizers, strict=True):
        model.compile(optimizer(1e-3), "mse", jit_compile=jit)
        model.fit(x, y, batch_size=16, shuffle=False, verbose=0)
    exact = models[2].get_weights()[0]
    kept, without = (np.mean((floats(model)[0] - exact) ** 2) for model in models[:2])
    assert kept < 0.6 * without


def test_small_updates_move_their_share_of_the_weights(engine):
    model = converted(engine=engine)
    before = floats(model)[0]
    moved = before - descended(model, lp.LazySGD(STEP / 16), 1.0)
    assert np.unique(moved).tolist() == [0, STEP]
    assert np.mean(moved > 0) == pytest.approx(1 / 16, abs=0.01)


@pytest.mark.parametrize("bits", [2, 3, 8, 16])
@pytest.mark.parametrize("top", [1.0, -1.0, 1.006, -1.006, 1.999])
def test_the_start_moves_no_weight_by_itself(top, bits):
    kernel = KERNEL.copy()
    kernel[0], kernel[1], kernel[2] = top, 0.995, 0
    model, optimizer = converted(kernel), lp.LazySGD(accumulator_bits=bits)
    before = floats(model)[0]
    assert weight_of(model.trainable_variables[0]).remainder is not None
    assert_same(descended(model, optimizer, 0.0), before)


def test_both_engines_agree():
    change = normal(*KERNEL.shape) * STEP
    models = (converted(engine=engine) for engine in ("simulated", "integer"))
    assert_same(*(descended(model, lp.LazySGD(1.0), change) for model in models))


def test_other_weights_train_as_if_nothing_had_been_kept(engine):
    other = converted(KERNEL[::-1], engine, None).get_weights()
    models = [converted(engine=engine, examples=x) for x in (EXAMPLES, None)]
    for model in models:
        model.set_weights(other)
    assert_same(*(descended(model, lp.LazySGD(STEP / 4), 1.0) for model in models))


def test_weights_that_arrive_after_the_build_get_their_own_step(engine):
    model, optimizer = converted(KERNEL * 64, engine), lp.LazySGD(STEP / 4)
    optimizer.build(model.trainable_variables)
    model.set_weights(converted(engine=engine).get_weights())
    moved = floats(model)[0] - descended(model, optimizer, 1.0)
    assert np.unique(moved).tolist() == [0, STEP]
    assert np.mean(moved > 0) == pytest.approx(1 / 4, abs=0.02)


def test_a_model_that_was_on_the_grid_spreads_over_whole_steps():
    model = converted(floats(converted())[0])
    moved = floats(model)[0] - descended(model, lp.LazySGD(STEP / 4), 1.0)
    assert np.mean(moved > 0) == pytest.approx(1 / 4, abs=0.02)


@pytest.mark.parametrize("make", [lp.LazyAdam, lambda: lp.Lazy(keras.optimizers.Adam())])
def test_a_byte_is_kept_until_the_first_update(make):
    model = converted()
    weight = weight_of(model.trainable_variables[0])
    model.predict(EXAMPLES, verbose=0)
    assert weight.remainder.parts.nbytes == KERNEL.size
    descended(model, make(), 1.0)
    assert weight.remainder is None


def test_a_frozen_kernel_keeps_nothing_after_the_first_step_of_fit():
    layers = [keras.Input((101,)), L.Dense(9, trainable=False), L.Dense(1)]
    model = lp.quantize_model(keras.Sequential(layers))
    assert model.weights[0].remainder is not None
    model.compile("adam", "mse")
    model.fit(EXAMPLES, EXAMPLES[:, :1], verbose=0)
    assert [weight.remainder for weight in model.weights] == [None] * 4


@pytest.mark.parametrize("sign", [1, -1])
def test_weights_from_bfloat16_move_no_more_than_their_share(sign):
    """A quarter of them lie on a tie."""
    model = converted(np.float32(tf.cast(KERNEL, tf.bfloat16)))
    moved = floats(model)[0] - descended(model, lp.LazyAdam.compact(STEP / 32), sign)
    assert np.mean(moved) * sign == pytest.approx(STEP / 32, rel=0.15)
