"""The update for large variables against the plain one, and hyperparameters that are variables."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers as L
from support import assert_same, mlp, normal, uneven

import tf_lowprec as lp
from tf_lowprec.optimizers import fast, launch

STOCHASTIC = lp.DynamicFixedPoint(8, "stochastic")


@pytest.mark.parametrize(
    ("precision", "make"),
    [
        (lp.Precision(), lambda: lp.LazySGD(0.01, 0.9, nesterov=True, weight_decay=0.1)),
        (lp.Precision.per_channel(), lambda: lp.LazyAdam(0.01)),
        (lp.Precision(STOCHASTIC), lambda: lp.LazySGD(0.01, 0.9, state_bits=STOCHASTIC)),
        (lp.Precision(lp.FloatingPoint(8, 7)), lambda: lp.LazyAdam(0.01, state_bits=None)),
    ],
)
def test_the_fast_update_gives_the_bits_of_the_plain_one(precision, make, monkeypatch, stock_route):
    runs, update, results = [], fast.update, []
    monkeypatch.setattr(fast, "update", lambda *a: runs.append(len(results)) or update(*a))
    for size in (np.inf, 0):
        monkeypatch.setattr(launch, "_FAST", size)
        keras.utils.set_random_seed(0)
        layers = [keras.Input((40,)), L.Dense(30, use_bias=False)]
        model = lp.quantize_model(keras.Sequential(layers), precision, engine="integer")
        optimizer = make()
        for seed in range(8):  # Large enough to change exponents.
            optimizer.apply([tf.constant(uneven(40, 30, seed=seed))], model.trainable_weights)
        results.append([v.numpy() for v in model.weights + optimizer.variables])
    assert set(runs) == {1}
    assert_same(*results)


def test_a_model_reloads_with_the_values_of_variable_hyperparameters(engine, tmp_path):
    model, decay = lp.quantize_model(mlp(3), engine=engine), keras.Variable(0.25)
    model.compile(lp.LazyAdam(0.01, np.float32(0.5), weight_decay=decay), "mse")
    batch = normal(4, 6), normal(4, 3)
    model.train_on_batch(*batch)
    decay.assign(0.75)
    model.save(tmp_path / "m.keras")
    loaded = keras.saving.load_model(tmp_path / "m.keras")
    assert (loaded.optimizer.weight_decay, loaded.optimizer.beta_1) == (0.75, 0.5)
    for each in (model, loaded):
        each.train_on_batch(*batch)
    assert_same(loaded.get_weights(), model.get_weights())
