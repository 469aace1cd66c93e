"""The bare call: what it measures at conversion, and what `fit`'s first batch repairs."""

import warnings

import keras
import numpy as np
import pytest
import tensorflow as tf
import zoo
from keras import layers as L
from keras import ops
from support import ROOT, assert_close, assert_same, floats, integers, mlp, normal, run_python

import tf_lowprec as lp
from tf_lowprec.measure import trace
from tf_lowprec.measure.made_up import MadeUp

NAMED = lp.Precision.with_outliers()


def error(got, wanted):
    return np.linalg.norm(np.array(got) - np.array(wanted)) / np.linalg.norm(wanted)


def notes(model):
    return {row["layer"]: row["note"] for row in lp.summary(model, None).rows}


def fitted(model, x, y):
    """Takes a step that moves nothing, and returns the texts of our warnings."""
    model.compile(lp.LazyAdam.compact(0.0), "mse")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(x, y, len(y), verbose=0)
    return [str(w.message) for w in caught if "rounding" in str(w.message)]


def test_the_version_heads_the_changelog():
    assert (ROOT / "CHANGELOG.md").read_text("utf-8").split("\n## ")[1].split()[0] == lp.__version__


def test_the_defaults_and_the_automatic_engine():
    for layer in (lp.quantize_model(mlp(3)).layers[0], lp.QuantizeWrapper(L.Dense(3))):
        assert (layer.precision, layer.engine) == (NAMED, "integer")
    assert (
        lp.QuantizeWrapper(L.Dense(3), lp.Precision(lp.FloatingPoint(8, 7))).engine == "simulated"
    )


def test_a_sample_does_not_depend_on_its_batch():
    model, x = lp.quantize_model(mlp(32, 3)), normal(32, 6)
    assert_close(model(np.vstack([x, np.full((1, 6), 999, "float32")]))[:32], model(x), 1e-6)


CAUSAL = {
    "attention": lambda x: L.MultiHeadAttention(2, 8)(x, x, use_causal_mask=True),
    "convolution": lambda x: L.Conv1D(8, 3, padding="causal")(x),
    "recurrent": lambda x: L.LSTM(8, return_sequences=True)(x),
}


@pytest.mark.parametrize("name", CAUSAL)
def test_a_position_does_not_depend_on_later_ones(name):
    inputs, x = keras.Input((8, 16)), normal(1, 8, 16)
    model = lp.quantize_model(keras.Model(inputs, L.Dense(4)(CAUSAL[name](inputs))))
    louder = x * np.float32([1] * 7 + [8])[:, None]
    assert_close(model(louder)[0, :7], model(x)[0, :7], 1e-6)


def cancelling():
    """The second layer takes the small difference of two nearly equal channels."""
    model = mlp(2, 1, inputs=16)
    model.layers[0].activation = keras.activations.linear
    kernel = normal(16, 1) + normal(16, 2, seed=1) / 30
    model.set_weights([kernel, np.zeros(2), np.float32([[1], [-1]]), np.zeros(1)])
    return model


def test_made_up_inputs_widen_a_sensitive_layer_under_the_default_recipe_alone():
    source, x = cancelling(), normal(64, 16, seed=2)
    model = lp.quantize_model(source)
    assert "made-up inputs" in notes(model)["hidden0"]
    assert (
        error(model(x), source(x))
        < 0.01
        < 0.08
        < error(lp.quantize_model(source, NAMED)(x), source(x))
    )


def test_made_up_ids_fit_their_tables_and_a_mask_hides_nothing():
    words, kinds, mask = (keras.Input((None,), dtype=d) for d in ("int32", "float32", "int32"))
    h = (L.Embedding(500, 4)(words) + L.Embedding(3, 4)(kinds)) * ops.cast(mask, "float32")[
        ..., None
    ]
    model = keras.Model([words, kinds, mask], h)
    words, kinds, mask = next(MadeUp(trace.trace(model)).batches(model))
    assert 100 < np.max(words) < 500 and len(np.unique(words)) > 30
    assert set(np.unique(kinds)) == {1, 2} and np.all(mask == 1)


def offset(size):
    """Its inputs lie around `size`, which it takes off again. White noise does not show that."""
    inputs, dense = keras.Input((8,)), L.Dense(2, name="dense")
    outputs = dense(inputs)
    centre = size * dense.kernel.numpy().sum(0)
    return keras.Model(inputs, L.Dense(2, name="head")(outputs - centre)), size + normal(32, 8)


@pytest.mark.parametrize("built", [False, True])
def test_the_first_batch_widens_a_layer_that_is_still_spoiled(built, tmp_path):
    source, x = offset(300)
    model = lp.quantize_model(source)
    assert error(model.predict(x, verbose=0), source(x)) > 0.5
    model.compile(lp.LazyAdam.compact(0.0), "mse")
    if built:
        model.optimizer.build(model.trainable_variables)
    with warnings.catch_warnings(action="error", category=UserWarning):
        model.fit(x, x[:, :2], verbose=0)
    assert error(model.predict(x, verbose=0), source(x)) < 0.05
    assert model.get_layer("dense").kernel.mantissa.dtype == "int16"
    model.save(tmp_path / "m.keras")
    for each in (model, keras.saving.load_model(tmp_path / "m.keras")):
        assert notes(each)["dense"].startswith("widened: on the first batch of `fit`")
        assert not notes(each)["head"]


@zoo.register
class Seasons(L.Layer):
    def build(self, shape):
        self.rates = self.add_weight(shape=(1, 8), initializer="random_normal")

    def call(self, times):
        return ops.sin(times @ self.rates)


def seasons():
    model = keras.Sequential([keras.Input((1,)), Seasons(name="seasons"), L.Dense(2)])
    return model, np.float32(3e6 + 1000 * normal(32, 1))


def test_a_layer_that_16_bits_spoil_too_is_left_in_float():
    source, x = seasons()
    model = lp.quantize_model(source)
    assert not fitted(model, x, normal(32, 2))
    assert notes(model)["seasons"].startswith("left in float: on the first batch")
    assert error(model(x), source(x)) < 0.05


@pytest.mark.parametrize("examples", [None, normal(8, 8)])
def test_a_named_recipe_gets_a_warning_that_advises_nothing_that_was_done(examples):
    source, x = offset(300)
    model = lp.quantize_model(source, NAMED, example_inputs=examples)
    (text,) = fitted(model, x, x[:, :2])
    assert model.get_layer("dense").precision == NAMED and "'dense'" in text
    assert "with_outliers" not in text and "example_inputs" not in text and "overrides" in text


def test_an_override_is_not_repaired():
    source, x = offset(300)
    model = lp.quantize_model(source, overrides={"dense": NAMED})
    assert fitted(model, x, x[:, :2]) and model.get_layer("dense").precision == NAMED


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["weights", "checkpoint"])
@pytest.mark.parametrize("make", [lambda: offset(300), seasons], ids=["widened", "in float"])
def test_a_file_brings_its_own_formats(make, kind, tmp_path):
    (source, x), y = make(), normal(32, 2)
    model, fresh = (lp.quantize_model(source) for _ in range(2))
    for each in (model, fresh):
        each.compile("adam", "mse")
    model.fit(x, y, verbose=0)
    fresh.optimizer.build(fresh.trainable_variables)
    fresh.predict(x, verbose=0)  # Its trace has the formats from before.
    if kind == "weights":
        model.save_weights(tmp_path / "m.weights.h5")
        fresh.load_weights(tmp_path / "m.weights.h5")
    else:
        path = tf.train.Checkpoint(model).save(tmp_path / "c")
        tf.train.Checkpoint(fresh).restore(path).assert_consumed()
    assert notes(fresh) == notes(model)
    for each in (model, fresh):
        each.fit(x, y, shuffle=False, verbose=0)
    assert_same(*(each.predict(x, verbose=0) for each in (fresh, model)))


@pytest.mark.parametrize("kind", ["weights", "checkpoint"])
def test_a_file_of_narrow_layers_narrows_those_that_were_widened(kind, tmp_path):
    saved, model = lp.quantize_model(mlp(2, 1, inputs=16), NAMED), lp.quantize_model(cancelling())
    if kind == "weights":
        saved.save_weights(tmp_path / "m.weights.h5")
        model.load_weights(tmp_path / "m.weights.h5")
    else:
        path = tf.train.Checkpoint(saved).save(tmp_path / "c")
        tf.train.Checkpoint(model).restore(path).assert_consumed()
    assert [x.precision for x in model.layers] == [x.precision for x in saved.layers]
    assert_same(floats(model), floats(saved))


def test_wider_integers_than_a_named_recipes_are_kept(tmp_path):
    saved, model = (lp.quantize_model(mlp(3), lp.Precision(bits)) for bits in (16, 8))
    saved.save_weights(tmp_path / "m.weights.h5")
    model.load_weights(tmp_path / "m.weights.h5")
    assert_same(floats(model), floats(saved))
    assert model.layers[0].precision == lp.Precision(16)


class Logarithm(L.Layer):
    """Its least weight rounds to zero."""

    def build(self, shape):
        self.prior = self.add_weight(shape=(2, 1), initializer=lambda *_, **__: [[1.0], [1e-4]])

    def call(self, x):
        return x + ops.log(self.prior)[:, 0]


@pytest.mark.parametrize("recipe", [(), (lp.Precision(),)], ids=["default", "named"])
def test_a_conversion_that_is_not_finite_is_an_error(recipe):
    source = keras.Sequential([keras.Input((2,)), Logarithm(name="odd"), L.Dense(2)])
    with pytest.raises(ValueError, match="into NaN or infinity, first in 'odd'"):
        lp.quantize_model(source, *recipe)
    assert np.isfinite(
        lp.quantize_model(source, *recipe, overrides={"odd": None})(normal(3, 2))
    ).all()


def test_outputs_that_are_masked_with_infinity_are_measured():
    source = cancelling()
    masked = ops.concatenate([source.outputs[0], source.outputs[0] * 0 - np.inf], 1)
    assert "made-up" in notes(lp.quantize_model(keras.Model(source.inputs, masked)))["hidden0"]


@pytest.mark.slow
@pytest.mark.parametrize("length", [None, 1024])
def test_fit_examines_a_long_text_without_a_tape_over_its_scores(length):
    seen = []

    class Attention(L.Layer):
        def call(self, x):
            if tf.executing_eagerly():
                seen.append((x.shape[1], lp._internals.is_recording()))
            return ops.softmax(x @ ops.swapaxes(x, 1, 2)) @ x

    layers = [L.Embedding(50, 8), L.Reshape((length or -1, 8)), Attention(), L.Dense(1)]
    model = lp.quantize_model(keras.Sequential([keras.Input((length,), dtype="int32"), *layers]))
    seen.clear()
    assert not fitted(model, integers(50, 2, 1024), np.zeros((2, 1024, 1)))
    assert max(seen) == ((1024, False) if length else (128, True))


PEAK = """
import sys, keras, numpy as np, tf_lowprec as lp
from benchmarks.stepping import peak
ids = keras.Input((None,), dtype="int32")
h = keras.layers.Embedding(500, 64)(ids)
for _ in range(3):
    h += keras.layers.MultiHeadAttention(8, 8)(h, h, use_causal_mask=True)
model = lp.quantize_model(keras.Model(ids, keras.layers.Dense(500)(h)))
model.compile("adam", keras.losses.SparseCategoricalCrossentropy(True))
x = np.random.default_rng(0).integers(500, size=(1, 3072))
model.fit(x, x, verbose=0) if sys.argv[1] == "fit" else model.train_on_batch(x, x)
print(peak())
"""


@pytest.mark.slow
@pytest.mark.native
def test_fit_takes_no_more_memory_than_its_steps(usual_allocator):
    fit, steps = (int(run_python("-c", PEAK, way, cwd=ROOT)) for way in ("fit", "on_batch"))
    assert fit < 1.1 * steps


def test_the_look_takes_a_small_part_of_a_large_batch_of_small_images():
    sizes = []

    class Noting(L.Layer):
        def call(self, x):
            if tf.executing_eagerly():
                sizes.append(len(x))
            return x

    layers = [L.Conv2D(4, 3), L.BatchNormalization(), Noting(), L.GlobalAveragePooling2D()]
    model = lp.quantize_model(keras.Sequential([keras.Input((32, 32, 3)), *layers]))
    model.compile("adam", "mse")
    sizes.clear()
    model.fit(normal(256, 32, 32, 3), normal(256, 4), batch_size=256, verbose=0)
    assert set(sizes) == {16}
