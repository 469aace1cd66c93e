"""The archives in `fixtures/` stand for what users have stored. Never write them again.

`NAME.keras` comes with `NAME.npz`: its outputs, and those after three more steps. Weight files come
with the float weights and the optimizer's variables that they hold.
"""

import zipfile
from pathlib import Path

import keras
import numpy as np
import pytest
import stored
import tensorflow as tf
from support import assert_close, assert_same, floats

import tf_lowprec as lp

PER_CHANNEL = {"precision": lp.Precision.per_channel(), "engine": "integer"}
WITH_OUTLIERS = {"precision": lp.Precision.with_outliers(), "engine": "integer"}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    root = tmp_path_factory.mktemp("stored")
    for version in ("v1", "v2", "v3"):
        with zipfile.ZipFile(Path(__file__).parent / f"fixtures/{version}_models.zip") as archive:
            archive.extractall(root / version)
    return root


def arrays(path):
    return list(np.load(path).values())


def restore(model, stem, kind):
    if kind == "weights":
        model.optimizer.build(model.trainable_variables)
        model.load_weights(f"{stem}.weights.h5")
        return
    if kind == "checkpoint":
        model.optimizer.build(model.trainable_variables)
    checkpoint = tf.train.Checkpoint(model=model, optimizer=model.optimizer)
    status = checkpoint.read(f"{stem}.checkpoint")
    model.optimizer.build(model.trainable_variables)  # If only now, its restore was deferred.
    status.assert_consumed()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [f"v1/{name}" for name in ("normalized", "untrained", "tied", "wraps_itself")]
    + [f"v2/{name}" for name in ("normalized", "per_channel", "tied", "wraps_itself")]
    + [f"v3/{name}" for name in ("outliers", "tied", "lazy", "compact")],
)
@pytest.mark.filterwarnings("ignore:Skipping variable loading")
def test_a_model_answers_and_resumes_as_it_did_also_after_another_save(files, name, tmp_path):
    before, after = arrays(files / f"{name}.npz")
    model = keras.models.load_model(files / f"{name}.keras")
    x, y = stored.batch(model)
    assert_close(model(x), before, 1e-6)
    model.save(tmp_path / "again.keras")
    model = keras.models.load_model(tmp_path / "again.keras")
    for _ in range(3):
        model.train_on_batch(x, y)
    assert_close(model(x), after, 1e-6)
    assert not np.allclose(after, before, atol=1e-4)


@pytest.mark.slow
def test_the_callback_lets_a_tied_model_of_format_1_go_on(files):
    model = keras.models.load_model(files / "v1/tied.keras")
    with pytest.warns(UserWarning, match="'tokens' has 100 classes"):
        model.fit(*stored.batch(model), verbose=0, callbacks=[lp.ClassifierBitWidth()])


@pytest.mark.parametrize("kind", ["weights", "checkpoint", "deferred"])
@pytest.mark.parametrize("name", stored.WEIGHT_FILES)
@pytest.mark.filterwarnings("error:Skipping variable loading")
def test_weights_of_format_1_load_into_a_default_conversion(files, name, kind):
    make, options, optimizer = stored.WEIGHT_FILES[name]
    model = stored.compiled(lp.quantize_model(make(), **options), optimizer())
    restore(model, files / "v1" / name, kind)
    assert_same(floats(model), arrays(files / f"v1/{name}.weights.npz"))

    saved = arrays(files / f"v1/{name}.optimizer.npz")
    expected, saved = saved[:3], saved[3:]
    slots = {"tied": 1, "tied_18_bits": 0, "normalized": 2}[name]
    for variable in model.trainable_variables:
        count = slots if variable.name in ("gamma", "beta") else 2 * slots + 2
        own, saved = saved[:count], saved[count:]
        if variable.name == "scale":  # Its slots are floats now, and it needs no accumulator.
            own = [np.ldexp(np.float32(own[2 * i]), own[2 * i + 1]) for i in range(slots)]
        expected += own
    assert_same([v.numpy() for v in model.optimizer.variables], expected)
    if kind == "weights":
        losses = model.fit(*stored.batch(model), epochs=3, verbose=0).history["loss"]
        assert losses[-1] < losses[0]


@pytest.mark.parametrize("kind", ["weights", "checkpoint", "deferred"])
def test_weights_of_format_2_load(files, kind):
    model = stored.compiled(lp.quantize_model(stored.detector(), **PER_CHANNEL), lp.LazyAdam())
    restore(model, files / "v2/per_channel", kind)
    assert_same(floats(model), arrays(files / "v2/per_channel.weights.npz"))
    state = [v.numpy() for v in model.optimizer.variables]
    assert_same(state, arrays(files / "v2/per_channel.optimizer.npz"))


@pytest.mark.parametrize("kind", ["weights", "checkpoint"])
@pytest.mark.parametrize("name", stored.OPTIMIZERS)
def test_weights_of_format_3_load(files, name, kind):
    model = lp.quantize_model(stored.language_model(), **WITH_OUTLIERS)
    restore(stored.compiled(model, stored.OPTIMIZERS[name]()), files / "v3" / name, kind)
    assert_same(floats(model), arrays(files / f"v3/{name}.weights.npz"))
    state = [v.numpy() for v in model.optimizer.variables]
    assert_same(state, arrays(files / f"v3/{name}.optimizer.npz"))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["weights", "checkpoint"])
def test_a_widened_table_comes_back_exactly(kind, tmp_path):
    model, fresh = (
        stored.compiled(lp.quantize_model(stored.language_model(), engine="integer"), lp.LazyAdam())
        for _ in range(2)
    )
    model.train_on_batch(*stored.batch(model))
    model.save_weights(tmp_path / "m.weights.h5")
    tf.train.Checkpoint(model=model, optimizer=model.optimizer).write(tmp_path / "m.checkpoint")
    restore(fresh, tmp_path / "m", kind)
    assert_same(*([v.numpy() for v in m.weights + m.optimizer.variables] for m in (fresh, model)))
