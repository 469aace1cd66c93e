"""`quantize_model(build)`: the float weights wait on disk, and the result is the usual one."""

import errno
import gc
import os
import tempfile
import threading
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf

import tf_lowprec as lp
from tf_lowprec import _internals
from tf_lowprec.weights import shelf

X = np.random.default_rng(0).normal(size=(8, 256)).astype("float32")


@pytest.fixture(autouse=True)
def folder(monkeypatch, tmp_path):
    """Parks even small models, in a folder of the test's own."""
    (tmp_path / "shelf").mkdir()
    monkeypatch.setattr(shelf, "FREE_BYTES", 0)
    monkeypatch.setenv("TMPDIR", str(tmp_path / "shelf"))
    monkeypatch.setattr(tempfile, "tempdir", None)
    return tmp_path / "shelf"


def files_in(folder):
    gc.collect()
    links = (os.path.realpath(each) for each in Path("/proc/self/fd").iterdir())
    return [*folder.iterdir(), *(each for each in links if each.startswith(str(folder)))]


def is_parked(variable):
    return shelf.holds(tf.convert_to_tensor(_internals.raw(variable)))


class Stack(keras.Model):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.parts = [keras.layers.Dense(n, "relu") for n in (512, 256)] + [keras.layers.Dense(5)]
        self.parts[0].build((None, 256))  # As in keras-hub, the constructor makes weights.

    def call(self, x):
        for part in self.parts:
            x = part(x)
        return x


def from_scratch():
    keras.utils.set_random_seed(1)
    model = Stack()
    model(X)
    return model


def sensitive():
    """The second layer takes small differences of large, nearly equal channels."""
    keras.utils.set_random_seed(1)
    model = keras.Sequential([keras.Input((256,)), *(keras.layers.Dense(n) for n in (256, 128))])
    first, second = model.layers
    first.bias.assign(np.full(256, 40.0))
    second.kernel.assign(second.kernel - keras.ops.mean(second.kernel, 0))
    return model


def with_lora():
    model = from_scratch()
    model.parts[0].enable_lora(4)
    return model


def in_bfloat16():
    keras.utils.set_random_seed(1)
    layers = [keras.layers.Dense(n, dtype="bfloat16") for n in (256, 3)]
    return keras.Sequential([keras.Input((256,)), *layers])


def trained(model):
    model.compile("adam", "mse")
    model.fit(X, np.ones((8, model(X).shape[1])), batch_size=4, shuffle=False, verbose=0)
    return model.get_weights()


@pytest.mark.parametrize("build", [from_scratch, sensitive, with_lora, in_bfloat16])
def test_the_result_is_that_of_converting_the_built_model(build, folder):
    seen = []

    def watched():
        model = build()
        seen.extend(is_parked(w) for w in model.weights if np.prod(w.shape) >= 2**15)
        return model

    found, expected = lp.quantize_model(watched), lp.quantize_model(build())
    assert seen and all(seen)
    assert not any(map(is_parked, found.variables))
    widths = [[_internals.raw(w).dtype for w in each.weights] for each in (found, expected)]
    assert widths[0] == widths[1] and (build is not sensitive or tf.int16 in widths[0])
    np.testing.assert_array_equal(found(X), expected(X))
    for a, b in zip(trained(found), trained(expected), strict=True):
        np.testing.assert_array_equal(a, b)
    assert not files_in(folder)


def test_a_saved_float_model_loads_through_the_function(tmp_path):
    model = sensitive()
    model.save(tmp_path / "float.keras")
    found = lp.quantize_model(lambda: keras.saving.load_model(tmp_path / "float.keras"))
    np.testing.assert_array_equal(found(X), lp.quantize_model(model)(X))
    assert sorted(each.name for each in tmp_path.iterdir()) == ["float.keras", "shelf"]


@pytest.mark.slow
def test_a_keras_application_loads_its_weights_through_the_function(tmp_path):
    def build(weights=None):
        return keras.applications.MobileNet((32, 32, 3), 0.25, weights=weights, classes=10)

    (model := build()).save_weights(path := str(tmp_path / "float.weights.h5"))
    found, expected = lp.quantize_model(lambda: build(path)), lp.quantize_model(model)
    np.testing.assert_equal(found.get_weights(), expected.get_weights())


def test_a_float_model_that_the_user_keeps_stays_whole():
    kept = []
    trained(lp.quantize_model(lambda: kept.append(from_scratch()) or kept[0]))
    for a, b in zip(trained(kept[0]), trained(from_scratch()), strict=True):
        np.testing.assert_array_equal(a, b)


def test_loading_a_converted_model_parks_its_floats_and_resumes(tmp_path, monkeypatch, folder):
    model, parked, keep = lp.quantize_model(from_scratch()), [], shelf.Shelf.keep
    trained(model)
    monkeypatch.setattr("tf_lowprec.convert.parking._MOST_BYTES_TO_COPY", 0)
    monkeypatch.setattr(shelf.Shelf, "keep", lambda *a: parked.append(a[1].dtype) or keep(*a))
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras", {"Stack": Stack})
    assert tf.float32 in parked and not any(map(is_parked, loaded.variables))
    for each in (model, loaded):
        each.train_on_batch(X, np.ones((8, 5)))
    np.testing.assert_array_equal(loaded(X), model(X))
    assert not files_in(folder)


@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt])
def test_a_load_that_fails_leaves_nothing_behind(failure, folder):
    def build():
        model = from_scratch()
        assert is_parked(model.weights[0]) and files_in(folder)
        raise failure

    threads = threading.active_count()
    with pytest.raises(failure):
        lp.quantize_model(build)
    assert not files_in(folder) and threading.active_count() <= threads
    assert not any(map(is_parked, from_scratch().weights))


def test_a_full_disk_is_named_and_does_not_stop_a_saved_model(monkeypatch, tmp_path):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    model = lp.quantize_model(from_scratch())
    model.save(tmp_path / "model.keras")
    monkeypatch.setattr(shelf.Shelf, "_open_file", full)
    with pytest.raises(OSError, match="(?s)No space left.*TMPDIR"):
        lp.quantize_model(sensitive)
    loaded = keras.saving.load_model(tmp_path / "model.keras", {"Stack": Stack})
    np.testing.assert_array_equal(loaded(X), model(X))


def test_a_function_has_to_return_a_built_model():
    with pytest.raises(ValueError, match="must return a Keras model. It returned None"):
        lp.quantize_model(lambda: None)
    with pytest.raises(ValueError, match="is not built"):
        lp.quantize_model(Stack)


def test_pages_that_were_read_leave_memory():
    def mapped_bytes():
        lines = Path("/proc/self/status").read_text().splitlines()
        return sum(1024 * int(x.split()[1]) for x in lines if x.startswith(("RssFile", "RssShmem")))

    with shelf.opened() as own:
        x = own.keep(tf.ones(2**24))
    assert tf.reduce_max(x) == 1
    before = mapped_bytes()
    shelf.sweep()
    assert before - mapped_bytes() > 0.9 * 2**26 and tf.reduce_min(x) == 1
