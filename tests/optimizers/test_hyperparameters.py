"""Hyperparameters that are variables."""

import keras
import numpy as np
from support import PAPER, assert_same, mlp, normal

import tf_lowprec as lp


def test_a_model_reloads_with_the_values_of_variable_hyperparameters(engine, tmp_path):
    model, decay = lp.quantize_model(mlp(3), PAPER, engine=engine), keras.Variable(0.25)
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
