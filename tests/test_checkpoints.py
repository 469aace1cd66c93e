import json
import pickle
import zipfile
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
import zoo
from support import BOTH_PRECISIONS, PAPER, assert_same, mlp, normal, run_python

import tf_lowprec as lp
from tf_lowprec.weights.integer import stored_variables

FIXTURES = Path(__file__).parent / "fixtures"
X, Y = normal(8, 6), normal(8, 3, seed=1)


def compiled(engine, seed=0, precision=lp.Precision()):  # noqa: B008
    keras.utils.set_random_seed(seed)
    model = lp.quantize_model(mlp(4, 3), precision, engine=engine)
    model.compile(lp.LazyAdam(0.01), "mse", metrics=["mae"])
    return model


def train(model, steps, **options):
    model.fit(X, Y, epochs=steps, shuffle=False, verbose=0, **options)
    return model


def state(model):
    return [v.numpy() for v in stored_variables(model.weights) + model.optimizer.variables]


@pytest.mark.parametrize("precision", BOTH_PRECISIONS)
@pytest.mark.parametrize("kind", ["keras", "weights", "checkpoint"])
def test_resuming_is_exact(engine, kind, precision, tmp_path):
    model, resumed = train(compiled(engine, 0, precision), 5), compiled(engine, 1, precision)
    resumed.optimizer.build(resumed.trainable_variables)
    if kind == "keras":
        model.save(tmp_path / "m.keras")
        resumed = keras.models.load_model(tmp_path / "m.keras")
        assert resumed.evaluate(X, Y, verbose=0) == model.evaluate(X, Y, verbose=0)
    elif kind == "weights":
        model.save_weights(tmp_path / "m.weights.h5")
        resumed.load_weights(tmp_path / "m.weights.h5")
    else:
        path = tf.train.Checkpoint(model=model, optimizer=model.optimizer).save(tmp_path / "c")
        tf.train.Checkpoint(model=resumed, optimizer=resumed.optimizer).restore(
            path
        ).assert_consumed()
    assert_same(state(resumed), state(model))
    assert_same(state(train(resumed, 5)), state(train(model, 5)))


@pytest.mark.slow
def test_a_new_process_resumes_a_save_and_a_killed_fit(engine, tmp_path):
    script = f"""
import os, keras, tf_lowprec
from test_checkpoints import compiled, train
train(keras.models.load_model("half.keras"), 5).save("whole.keras")
kill = keras.callbacks.LambdaCallback(on_epoch_begin=lambda epoch, _: epoch == 5 and os._exit(0))
train(compiled({engine!r}), 10, callbacks=[keras.callbacks.BackupAndRestore("backup"), kill])
raise SystemExit("not killed")
"""
    train(compiled(engine), 5).save(tmp_path / "half.keras")
    run_python("-c", script, cwd=tmp_path)
    expected = state(train(compiled(engine), 10))
    assert_same(state(keras.models.load_model(tmp_path / "whole.keras")), expected)
    backup = keras.callbacks.BackupAndRestore(str(tmp_path / "backup"))
    assert_same(state(train(compiled(engine, seed=1), 10, callbacks=[backup])), expected)


@pytest.mark.slow
def test_early_stopping_restores_the_best_weights(engine):
    first_is_best = keras.callbacks.EarlyStopping(
        "loss", mode="max", patience=3, restore_best_weights=True
    )
    model = train(compiled(engine), 10, callbacks=[first_is_best])
    assert int(model.optimizer.iterations) == 4
    assert_same(model.get_weights(), train(compiled(engine), 1).get_weights())


def test_optimizer_state_of_another_width_is_refused(tmp_path):
    saved, other = compiled("simulated"), compiled("simulated")
    other.compile(lp.LazyAdam(state_bits=8), "mse")
    for model in (saved, other):
        model.optimizer.build(model.trainable_variables)
    saved.save_weights(tmp_path / "m.weights.h5")
    with pytest.raises(ValueError, match="as int16, and this one as int8"):
        other.load_weights(tmp_path / "m.weights.h5")


def test_lora_and_stateful_layers_come_back_exactly(engine, tmp_path):
    layers = [keras.layers.Dense(4, lora_rank=2), keras.layers.LSTM(3, stateful=True)]
    model = keras.Sequential([keras.Input(batch_shape=(8, 2, 3)), *layers])
    layers[0].lora_kernel_b.assign(normal(2, 4))
    converted, x = lp.quantize_model(model, PAPER, engine=engine), X.reshape(8, 2, 3)
    converted.save(tmp_path / "m.keras")
    loaded = keras.models.load_model(tmp_path / "m.keras")
    assert_same([loaded(x), loaded(x)], [converted(x), converted(x)])


def test_pickling_a_subclassed_model(engine):
    model, x = zoo.subclassed()
    model = lp.quantize_model(model, PAPER, engine=engine)
    assert_same(pickle.loads(pickle.dumps(model))(x), model(x))


def test_a_newer_format_is_refused_by_name(tmp_path):
    compiled("simulated").save(tmp_path / "m.keras")
    with (
        zipfile.ZipFile(tmp_path / "m.keras") as old,
        zipfile.ZipFile(tmp_path / "new.keras", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(
                name, old.read(name).replace(b'"format_version": 4', b'"format_version": 5')
            )
    with pytest.raises(ValueError, match="format_version=5.*Upgrade tf_lowprec"):
        keras.models.load_model(tmp_path / "new.keras")
    with pytest.raises(ValueError, match="LazySGD was saved with format_version=9"):
        lp.LazySGD.from_config({**lp.LazySGD().get_config(), "format_version": 9})


@pytest.mark.parametrize("name", ["simulated", "integer", "subclassed"])
def test_checkpoints_of_format_1_open_and_go_on_training(name):
    """These files stand for what users have stored. Never write them again; add new ones."""
    expected = json.loads((FIXTURES / f"v1_{name}.json").read_text())
    model = keras.models.load_model(FIXTURES / f"v1_{name}.keras")
    x, y = np.float32(expected["x"]), np.float32(expected["y"])
    np.testing.assert_allclose(model(x), expected["outputs"], rtol=1e-5)
    assert [v.numpy().tolist() for v in model.optimizer.variables] == expected["optimizer"]
    model.train_on_batch(x, y)
    np.testing.assert_allclose(model(x), expected["outputs_after_a_step"], rtol=1e-5)
