"""`example_inputs` finds the layers whose rounding spoils the outputs, and widens those."""

import gc
import re
import weakref

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers as L
from support import assert_same, integers, normal, ops_run, products_in

import tf_lowprec as lp

RECIPE = lp.Precision.per_channel()
# One large column sets each row's step, although the first layer makes no use of it.
X = normal(64, 12) * np.float32([100] + [1] * 11)


def with_a_raw_column(activation=None, depth=1):
    later = [L.Dense(16, "relu", name=f"later{i}") for i in range(depth)]
    layers = [L.Dense(16, "relu", name="first"), *later, L.Dense(10, activation, name="head")]
    model = keras.Sequential([keras.Input((12,)), *layers])
    model.layers[0].kernel.assign(model.layers[0].kernel * np.float32([[0]] + [[1]] * 11))
    return model


def changes(model):
    """What `summary` says of each widened layer's effect on the outputs."""
    notes = {row["layer"].split("/")[-1]: row["note"] for row in lp.summary(model, None).rows}
    found = {name: re.search(r"widened: .* by ([\d.]+)%", note) for name, note in notes.items()}
    return {name: float(match[1]) / 100 for name, match in found.items() if match}


def error(converted, model, x):
    found, right = (y - y.mean(-1, keepdims=True) for y in (converted(x).numpy(), model(x).numpy()))
    return np.linalg.norm(found - right) / np.linalg.norm(right)


def test_the_layer_that_spoils_the_outputs_gets_16_bits_and_summary_says_why(engine, tmp_path):
    source, examples, others = with_a_raw_column(), X[:32], X[32:]
    before = source.get_weights()
    model = lp.quantize_model(source, RECIPE, engine=engine, example_inputs=examples)
    assert_same(source.get_weights(), before)
    wide = lp.Precision(*lp.Precision.per_channel(16).formats[:2], RECIPE.gradients)
    assert [layer.precision for layer in model.layers] == [wide, RECIPE, RECIPE]
    assert error(lp.quantize_model(source, RECIPE, engine="simulated"), source, others) > 0.15
    assert error(model, source, others) < 0.03
    notes = [row["note"] for row in lp.summary(model, None).rows]
    assert ["widened" in note and "`example_inputs`" in note for note in notes] == [1, 0, 0]
    model.save(tmp_path / "m.keras")
    loaded = keras.saving.load_model(tmp_path / "m.keras")
    assert_same(loaded(others), model(others))
    assert changes(loaded) == changes(model)


def test_the_estimate_is_near_what_rounding_that_layer_alone_does():
    source = with_a_raw_column()
    alone = lp.quantize_model(
        source, lp.Precision(None, None, None), overrides={"first": RECIPE}, engine="simulated"
    )
    found = changes(lp.quantize_model(source, RECIPE, example_inputs=X, engine="simulated"))
    assert found == {"first": pytest.approx(error(alone, source, X), rel=0.25)}


@pytest.mark.slow
def test_probabilities_are_judged_by_their_logits():
    found = []
    for activation in (None, "softmax"):
        keras.utils.set_random_seed(0)
        found.append(
            changes(
                lp.quantize_model(
                    with_a_raw_column(activation), RECIPE, example_inputs=X, engine="simulated"
                )
            )
        )
    assert found[0] and found[1] == pytest.approx(found[0])


@pytest.mark.native
def test_a_widened_layer_multiplies_integers():
    model = lp.quantize_model(with_a_raw_column(), RECIPE, engine="integer", example_inputs=X)
    model.compile(lp.LazyAdam(), "mse")
    with ops_run() as ran:
        model.train_on_batch(X, normal(64, 10))
    assert model.weights[0].mantissa.dtype == "int16" and products_in(ran) == {"native"}


@pytest.mark.parametrize("key", ["first", "fir*", L.Dense])
def test_an_override_wins(key):
    model = lp.quantize_model(
        with_a_raw_column(), RECIPE, overrides={key: RECIPE}, example_inputs=X, engine="simulated"
    )
    assert model.layers[0].precision == RECIPE and not changes(model)


def test_a_sound_model_is_converted_as_without_examples():
    source, x = with_a_raw_column(), normal(32, 12)
    model = lp.quantize_model(source, RECIPE, example_inputs=x, engine="simulated")
    assert not changes(model)
    assert_same(model(x), lp.quantize_model(source, RECIPE, engine="simulated")(x))


def test_the_passes_do_not_grow_with_the_layers():
    def passes(depth):
        calls = []
        count = L.Lambda(lambda x: calls.append(tf.executing_eagerly()) or x)
        model = keras.Sequential([keras.Input((12,)), count, with_a_raw_column(depth=depth)])
        lp.quantize_model(model, RECIPE, example_inputs=X[:8], engine="simulated")
        return sum(calls)

    assert passes(1) == passes(6) == 2


@pytest.mark.parametrize(("scale", "passes"), [(1, 1), (100, 4)])
def test_a_sound_model_takes_one_backward_pass(scale, passes):
    calls = []
    counted = tf.custom_gradient(lambda x: (tf.identity(x), lambda g: calls.append(g) or g))
    model = keras.Sequential([keras.Input((12,)), with_a_raw_column(), L.Lambda(counted)])
    x = normal(8, 12) * np.float32([scale] + [1] * 11)
    lp.quantize_model(model, RECIPE, example_inputs=x, engine="simulated")
    assert len(calls) == passes


def test_a_layer_that_only_batch_statistics_expose_is_found():
    """The second channel is tiny, until normalization by the batch's variance magnifies it."""
    layers = [
        L.Dense(2, name="before"),
        L.BatchNormalization(epsilon=1e-9),
        L.Dropout(0.5),
        L.Dense(3),
    ]
    source = keras.Sequential([keras.Input((2,)), *layers])
    source.layers[0].kernel.assign(np.eye(2))
    x = np.float32([8, 0]) + normal(32, 2) * np.float32([1, 0.02])
    assert list(
        changes(lp.quantize_model(source, RECIPE, example_inputs=x, engine="simulated"))
    ) == ["before"]
    source.layers[1].trainable = False
    assert not changes(lp.quantize_model(source, RECIPE, example_inputs=x, engine="simulated"))


@pytest.mark.slow
def test_a_subclassed_model_with_a_cell_an_embedding_and_a_data_set(engine):
    class Tagger(keras.Model):
        def __init__(self):
            super().__init__()
            self.words, self.rnn, self.head = L.Embedding(20, 4), L.GRU(8), L.Dense(3)

        def call(self, inputs):
            return self.head(
                self.rnn(keras.ops.concatenate([inputs["raw"], self.words(inputs["ids"])], -1))
            )

    source, x = Tagger(), {"ids": integers(20, 16, 5), "raw": 20 + normal(16, 5, 1)}
    source(x)
    cell = source.rnn.cell
    cell.kernel.assign(cell.kernel * np.float32([[0]] + [[30]] * 4))
    data = tf.data.Dataset.from_tensor_slices((x, np.zeros(16))).batch(4)
    model = lp.quantize_model(source, RECIPE, engine=engine, example_inputs=data)
    assert list(changes(model)) == [cell.name]
    assert (
        error(model, source, x)
        < 0.05
        < 0.3
        < error(lp.quantize_model(source, RECIPE, engine="simulated"), source, x)
    )


@pytest.mark.parametrize(
    "examples, message",
    [
        (X[:0], "`example_inputs` holds no samples"),
        (X[:, :5], "(?s)does not run on `example_inputs`.*shape"),
        (X * np.nan, "outputs on `example_inputs` must be floats that are finite"),
    ],
    ids=["empty", "shape", "NaN"],
)
def test_examples_of_no_use_are_refused(examples, message):
    with pytest.raises(ValueError, match=message):
        lp.quantize_model(with_a_raw_column(), RECIPE, example_inputs=examples, engine="simulated")


@pytest.mark.parametrize(
    "middle, size, passes", [(L.BatchNormalization, 2, 2 * 2 * 4), (L.Identity, 1, 2 * 8)]
)
def test_large_examples_are_measured_in_parts_and_no_pass_is_kept(middle, size, passes):
    sizes, results = [], []

    def noted(x):
        if tf.executing_eagerly():
            assert sum(result() is not None for result in results) <= 2
            sizes.append(len(x))
            results.append(weakref.ref(x))
        return x

    layers = [L.Conv1D(4, 64, 64), L.Lambda(noted), middle(), L.Conv1D(8, 1)]
    source = keras.Sequential([keras.Input((2**16, 4)), *layers])
    gc.disable()
    try:
        lp.quantize_model(source, RECIPE, example_inputs=normal(8, 2**16, 4), engine="simulated")
    finally:
        gc.enable()
    assert set(sizes) == {size} and len(sizes) == passes
