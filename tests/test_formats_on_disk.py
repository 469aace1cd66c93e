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
from tf_lowprec.layers.reasons import Reason
from tf_lowprec.layers.rules import gated_cells, own_products

PER_CHANNEL = {"precision": lp.Precision.per_channel(), "engine": "integer"}
WITH_OUTLIERS = {"precision": lp.Precision.with_outliers(), "engine": "integer"}
# Their releases rounded a user's own normalization, or had another rule for `compact`'s ties.
ROUNDED_OTHERWISE = {"v1/normalized", "v1/untrained", "v1/wraps_itself", "v2/wraps_itself"}
ROUNDED_OTHERWISE |= {"v3/compact"}
# That `Lazy` shifted each weight's threshold, so a weight now moves a little sooner or later.
ROUNDED_OTHERWISE |= {"v3/lazy"}
# Adam magnifies the noise that is the gradient of a bias before a normalization. That noise depends
# on the CPU, so the release which saved this file does not repeat its own run everywhere either.
ROUNDED_OTHERWISE |= {"v3/outliers"}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    root = tmp_path_factory.mktemp("stored")
    for path in Path(__file__).parent.glob("fixtures/v*_[mdt]*s.zip"):
        with zipfile.ZipFile(path) as archive:
            archive.extractall(root / path.stem.removesuffix("_models"))
    return root


def arrays(path):
    return list(np.load(path).values())


@pytest.fixture
def float_products(monkeypatch):
    """Multiplies a cell's operands and a tied head's in float, as the files' releases did."""
    monkeypatch.setattr(own_products, "pattern_for_sublayers", lambda call: lambda *_: None)
    monkeypatch.setattr(own_products._Product, "_obstacle", lambda *_: Reason.SIMULATED)
    monkeypatch.setattr(gated_cells, "takes", lambda call: False)


def restore(model, stem, kind, has_all_state=True):
    if kind == "weights":
        model.optimizer.build(model.trainable_variables)
        model.load_weights(f"{stem}.weights.h5")
        return
    if kind == "checkpoint":
        model.optimizer.build(model.trainable_variables)
    checkpoint = tf.train.Checkpoint(model=model, optimizer=model.optimizer)
    status = checkpoint.read(f"{stem}.checkpoint")
    model.optimizer.build(model.trainable_variables)  # If only now, its restore was deferred.
    status.assert_consumed() if has_all_state else status.expect_partial()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [f"v1/{name}" for name in ("normalized", "untrained", "tied", "wraps_itself")]
    + [f"v2/{name}" for name in ("normalized", "per_channel", "tied", "wraps_itself")]
    + [f"v3/{name}" for name in ("outliers", "tied", "lazy", "compact")]
    + [f"v4_defaults/{name}" for name in stored.BARE_CALLS],
)
@pytest.mark.filterwarnings("ignore:Skipping variable loading")
@pytest.mark.usefixtures("float_products")
def test_a_model_answers_and_resumes_as_it_did_also_after_another_save(files, name, tmp_path):
    before, after = arrays(files / f"{name}.npz")
    model = keras.models.load_model(files / f"{name}.keras")
    x, y = stored.batch(model)
    start = model(x).numpy()
    assert_close(start, before, 0.01 if "wraps_itself" in name else 1e-6)
    model.save(tmp_path / "again.keras")
    again = keras.models.load_model(tmp_path / "again.keras")
    losses = [[each.train_on_batch(x, y) for _ in range(3)] for each in (model, again)]
    assert_same([again(x), losses[1]], [model(x), losses[0]])
    assert not np.allclose(after, before, atol=1e-4)
    if name == "v1/tied":  # The stored run diverges, so only the losses on the way are compared.
        np.testing.assert_allclose(losses[0], [7.611, 7.038, 62.14], 0.02)
    elif name in ROUNDED_OTHERWISE:
        assert np.linalg.norm(model(x) - start - (after - before)) < 0.1 * np.linalg.norm(
            after - before
        )
    else:
        assert_close(model(x), after, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["v3/lazy", "v4_defaults/subclassed", "v4_defaults/graph"])
def test_with_those_products_in_integers_it_differs_by_rounding_alone(files, name):
    before, after = arrays(files / f"{name}.npz")
    model = keras.models.load_model(files / f"{name}.keras")
    x, y = stored.batch(model)
    start = model(x).numpy()
    assert_close(start, before, 0.01)
    for _ in range(3):
        model.train_on_batch(x, y)
    move = after - before
    assert np.linalg.norm(model(x) - start - move) < 0.1 * np.linalg.norm(move)


@pytest.mark.slow
def test_the_callback_widens_a_tied_head_of_format_1(files):
    model = keras.models.load_model(files / "v1/tied.keras")
    model.fit(*stored.batch(model), verbose=0, callbacks=[lp.ClassifierBitWidth()])
    assert lp.summary(model, None).rows[1]["weights"] == "int16"


@pytest.mark.slow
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
    saved = arrays(files / f"v3/{name}.optimizer.npz")
    if name == "lazy":
        assert saved.pop(3).shape == ()  # The shift of its thresholds, which it no longer has.
    assert_same([v.numpy() for v in model.optimizer.variables], saved)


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


def bare_call(name):
    make, optimizer = stored.BARE_CALLS[name]
    model = lp.quantize_model(make())
    model.compile(optimizer(), keras.losses.SparseCategoricalCrossentropy(from_logits=True))
    return model


@pytest.mark.parametrize("kind", ["weights", "checkpoint", "deferred"])
@pytest.mark.parametrize("name", ["graph", "subclassed", "sensitive"])
@pytest.mark.parametrize("version", ["v3", "v4"])
def test_files_of_the_bare_call_load_into_todays(files, version, name, kind):
    """In format 3 it was per tensor and simulated. `sensitive` was widened by examples then."""
    model, stem = bare_call(name), files / f"{version}_defaults" / name
    restore(model, stem, kind)
    assert_same(floats(model), arrays(f"{stem}.weights.npz"))
    assert_same([v.numpy() for v in model.optimizer.variables], arrays(f"{stem}.optimizer.npz"))
    if kind != "deferred":
        losses = model.fit(stored.IDS, stored.NEXT, epochs=3, verbose=0).history["loss"]
        assert losses[-1] < losses[0] and int(model.optimizer.iterations) == 6


@pytest.mark.parametrize("kind", ["weights", "checkpoint"])
@pytest.mark.parametrize("version", ["v3", "v4"])
def test_a_stock_optimizers_unrounded_weights_and_state_load(files, version, kind):
    model, stem = bare_call("stock_sgd"), files / f"{version}_defaults/stock_sgd"
    restore(model, stem, kind)
    assert_close(model.get_weights(), arrays(f"{stem}.weights.npz"), 2.0**-21)
    assert_same([v.numpy() for v in model.optimizer.variables], arrays(f"{stem}.optimizer.npz"))


@pytest.mark.parametrize("kind", ["weights", "checkpoint", "deferred"])
def test_the_moments_of_keras_adam_go_on_in_compact(files, kind):
    """`compile("adam")` made that one. Without a gradient, the next step follows from them."""
    model, stem = bare_call("named_adam"), files / "v3_defaults/named_adam"
    restore(model, stem, kind, has_all_state=False)  # Adam had no accumulators.
    start = arrays(f"{stem}.weights.npz")
    # An optimizer that is built after the restore takes over what lies between the grid's values.
    assert_close(model.get_weights(), start, 2.0**-7 if kind == "deferred" else 2.0**-21)
    plain, adam = [keras.Variable(x) for x in start], keras.optimizers.Adam()
    adam.build(plain)
    adam.set_weights(arrays(f"{stem}.optimizer.npz"))
    before = floats(model)[-2]
    for optimizer, variables in [(adam, plain), (model.optimizer, model.trainable_variables)]:
        optimizer.learning_rate = 0.2
        optimizer.apply([tf.zeros(x.shape) for x in start], variables)
    assert_close(floats(model)[-2] - before, plain[-2] - start[-2], 0.15)


@pytest.mark.parametrize("kind", ["keras", "weights", "checkpoint", "deferred"])
@pytest.mark.parametrize("name", stored.TOWERS)
def test_state_in_the_former_order_of_the_weights_goes_on(files, name, kind, tmp_path):
    stem, model = files / "v3_towers" / name, stored.towers(name)
    if kind == "keras":
        model = keras.saving.load_model(f"{stem}.keras")
    else:
        restore(model, stem, kind, has_all_state=False)
    assert [v.shape for v in model.weights] == [
        v.shape for v in stored.Towers(stored.TOWERS[name][0]).weights
    ]
    # A file of today is in today's order.
    model.save_weights(tmp_path / "m.weights.h5")
    tf.train.Checkpoint(model=model, optimizer=model.optimizer).write(tmp_path / "m.checkpoint")
    if kind != "keras":
        model = stored.towers(name)
        restore(model, tmp_path / "m", kind)

    # Without a gradient, the next steps follow from the state alone.
    before, after = arrays(f"{stem}.npz")
    start = model(stored.SIGNALS)
    assert_close(start, before, 0.01)
    model.optimizer.learning_rate = 10 * model.optimizer.learning_rate
    for _ in range(9):
        zeros = [tf.zeros(v.shape) for v in model.trainable_variables]
        model.optimizer.apply(zeros, model.trainable_variables)
    assert_close(model(stored.SIGNALS) - start, after - before, 0.1)


@pytest.mark.parametrize("kind", ["keras", "weights", "checkpoint", "deferred"])
def test_the_accumulators_of_wide_weights_are_kept(files, kind):
    stem, model = files / "v3_wide/compact", stored.with_wide_weights()
    if kind == "keras":
        model = keras.saving.load_model(f"{stem}.keras")
    else:
        restore(model, stem, kind)
    before = arrays(f"{stem}.optimizer.npz")
    assert_same([v.numpy() for v in model.optimizer.variables], before)
    model.train_on_batch(stored.SIGNALS, np.ones(len(stored.SIGNALS), "float32"))
    accumulator = model.optimizer.variables[7].numpy()
    assert accumulator.shape == (12, 5) and (accumulator != before[7]).any()
