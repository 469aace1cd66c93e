"""Each of Keras's callbacks does for a converted model what it does for the float one."""

import csv
import sys
import types

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import callbacks as C
from keras import layers as L
from support import normal

import tf_lowprec as lp

X = normal(64, 6)
Y = np.tanh(X @ normal(6, 2, seed=1))
RUNS = {}


def runs(*names):
    return lambda function: RUNS.setdefault(function.__name__, (function, names))[0]


def fit(model, *callbacks, epochs=4, x=X, **options):
    options = {"shuffle": False, "verbose": 0, "validation_data": (X[:16], Y[:16])} | options
    return model.fit(x, Y, 16, epochs, callbacks=list(callbacks), **options).history


@runs("ModelCheckpoint")
def checkpoints(make, folder, _):
    model, paths = make(), [folder / "2.keras", folder / "2.weights.h5"]
    whole = C.ModelCheckpoint(folder / "{epoch}.keras")
    fit(model, whole, C.ModelCheckpoint(folder / "{epoch}.weights.h5", save_weights_only=True))
    loaded = keras.saving.load_model(paths[0])
    model.load_weights(paths[1])
    assert np.array_equal(loaded(X), model(X))
    return model(X), int(loaded.optimizer.iterations)


@runs("BackupAndRestore")
def backup(make, folder, _):
    def fail(epoch, _):
        if epoch == 2:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        fit(make(), C.BackupAndRestore(folder), C.LambdaCallback(on_epoch_begin=fail))
    model = make()
    return fit(model, C.BackupAndRestore(folder))["loss"], model(X)


@runs("EarlyStopping", "LearningRateScheduler")
def best_weights(make, *_):
    model, rates = make(), C.LearningRateScheduler(lambda epoch: 0.01 if epoch < 2 else 1.0)
    history = fit(model, rates, C.EarlyStopping(restore_best_weights=True))
    return model(X), len(history["loss"]), history["val_loss"][:2]


@runs("ReduceLROnPlateau", "History")
def plateau(make, *_):
    history = C.History()
    fit(make(), C.ReduceLROnPlateau(factor=0.5, patience=1, min_delta=9), history)
    return history.history["learning_rate"], history.history["loss"]


@runs("SwapEMAWeights")
def average(make, *_):
    model = make(use_ema=True, ema_momentum=0.7)
    history = fit(model, C.SwapEMAWeights(swap_on_epoch=True))
    return history["loss"], history["val_loss"], model(X)


@runs("TerminateOnNaN")
def not_a_number(make, *_):
    x = np.where(np.arange(64)[:, None] == 40, np.nan, X)
    return len(fit(make(), C.TerminateOnNaN(), x=x)["loss"])


@runs("CSVLogger", "ProgbarLogger")
def logs(make, folder, _):
    fit(make(), C.CSVLogger(folder / "log.csv"), C.ProgbarLogger(), verbose=2)
    with (folder / "log.csv").open() as file:
        return [float(row["val_loss"]) for row in csv.DictReader(file)]


@runs("LambdaCallback", "Callback", "CallbackList")
def weights_after_each_epoch(make, *_):
    model, found = make(), []
    note = C.LambdaCallback(on_epoch_end=lambda *_: found.append(model.get_weights()[0]))
    own = C.CallbackList([C.Callback(), note], add_history=True, model=model)
    model.fit(X, Y, 16, 3, callbacks=own, shuffle=False, verbose=0)
    return found


@runs("RemoteMonitor")
def remote(make, _, monkeypatch):
    posted = []
    stand_in = types.SimpleNamespace(post=lambda *_, json, **__: posted.append(json["loss"]))
    monkeypatch.setattr(sys.modules[C.RemoteMonitor.__module__], "requests", stand_in)
    fit(make(), C.RemoteMonitor(send_as_json=True))
    return posted


@runs("TensorBoard")
def histograms(make, folder, _):
    pytest.importorskip("tensorboard")
    fit(make(), C.TensorBoard(folder, histogram_freq=1, write_graph=False), epochs=1)
    (path,) = (folder / "train").glob("events*")
    events = (tf.compat.v1.Event.FromString(x.numpy()) for x in tf.data.TFRecordDataset(str(path)))
    values = [v for event in events for v in event.summary.value if "kernel" in v.tag]
    return [tf.make_ndarray(v.tensor)[[0, -1], [0, 1]] for v in values]


def test_no_callback_is_left_out():
    names = {name for name in dir(C) if name[0].isupper()} - {"OrbaxCheckpoint"}  # It needs JAX.
    assert names == {name for _, own in RUNS.values() for name in own}


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_callback_does_what_it_does_in_float(name, tmp_path, monkeypatch):
    def results(convert, folder):
        def make(**options):
            keras.utils.set_random_seed(0)
            model = keras.Sequential([keras.Input((6,)), L.Dense(32, "tanh"), L.Dense(2)])
            model.compile(keras.optimizers.Adam(0.01, **options), "mse")
            return convert(model)

        folder.mkdir()
        return RUNS[name][0](make, folder, monkeypatch)

    right, found = results(lambda x: x, tmp_path / "a"), results(lp.quantize_model, tmp_path / "b")
    pairs = list(zip(*map(keras.tree.flatten, (found, right)), strict=True))
    assert pairs
    for a, b in pairs:
        assert np.linalg.norm(np.subtract(a, b)) <= 0.05 * np.linalg.norm(b)
