"""Outliers meet the class-count rule at 8 bits, and a tied table gets the bits that it needs."""

import keras
import numpy as np
import pytest
import stored
import tensorflow as tf
from keras import layers as L
from support import (
    assert_close,
    assert_same,
    floats,
    integers,
    mlp,
    normal,
    ops_run,
    products_in,
)

import tf_lowprec as lp

RECIPE = lp.Precision.with_outliers()
LOGITS = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
IDS = integers(300, 16, 5)


def tied(offset=0.0):
    """A large `offset` in one column coarsens every row of the table, and moves no probability."""
    ids, table = keras.Input((5,), dtype="int32"), L.ReversibleEmbedding(300, 32, name="tokens")
    model = keras.Model(ids, table(L.Dense(32, name="body")(table(ids)), reverse=True))
    table.embeddings.assign(np.where(np.arange(32) == 0, offset, normal(300, 32)))
    model.get_layer("body").kernel.assign(np.diag(np.float32(np.arange(32) > 0)))
    return model


def row(model, name="tokens"):
    return next(row for row in lp.summary(model, None).rows if row["layer"] == name)


@pytest.mark.parametrize("classes", [100, 50_000])
def test_the_gradient_of_a_softmax_keeps_its_sum_at_8_bits(classes):
    model = lp.quantize_model(mlp(classes), RECIPE, engine="integer")
    assert model.layers[0].precision == RECIPE
    g = np.float32(np.full((4, classes), 1 / classes) - np.eye(4, classes))
    nearest = lp.DynamicFixedPoint(8, per="row", outliers=True)
    assert np.abs(np.sum(lp.quantize(g, nearest), 1)).max() < 0.02
    model.compile(lp.LazySGD(), LOGITS)
    model.fit(
        normal(4, 6), np.arange(4), verbose=0, callbacks=[lp.ClassifierBitWidth(action="raise")]
    )


def test_outliers_that_cannot_hold_the_right_class_leave_the_rule_as_it_is():
    by_channel = lp.Precision(gradients=lp.DynamicFixedPoint(8, per="channel", outliers=True))
    for precision, classes in [(by_channel, 1000), (lp.Precision.with_outliers(4), 10)]:
        assert (
            lp.quantize_model(mlp(classes), precision, engine="simulated")
            .layers[0]
            .precision.gradients.bits
            == 16
        )


@pytest.mark.parametrize(
    "offset, examples, dtype, note",
    [
        (0, None, "int16", "widened: a tied head's table"),
        (0, IDS, "int8", "its table as int8 per channel changed"),
        (60, IDS, "int16", "widened: its table as int8 per channel changed"),
    ],
)
def test_a_tied_table_takes_16_bits_unless_examples_show_8_to_be_enough(
    offset, examples, dtype, note
):
    source = tied(offset)
    model = lp.quantize_model(source, RECIPE, engine="integer", example_inputs=examples)
    table = model.get_layer("tokens")
    assert table.embeddings.mantissa.dtype == dtype and row(model)["note"].startswith(note)
    assert table.precision.formats[1:] == RECIPE.formats[1:]
    assert_close(model(IDS), source(IDS), 0.03)


def test_an_override_wins_and_so_does_naming_no_classifier():
    for options in ({"overrides": {"tokens": RECIPE}}, {"classifier": None}):
        assert lp.quantize_model(tied(), RECIPE, **options).get_layer("tokens").precision == RECIPE


def test_a_table_that_the_model_multiplies_by_itself_is_measured_too():
    source = stored.language_model()
    source.tokens.embeddings.assign(np.where(np.arange(66) == 0, 200, normal(100, 66)))
    model = lp.quantize_model(source, RECIPE, engine="integer", example_inputs=integers(100, 8, 3))
    assert (
        row(model)["weights"] == "int16 per channel" and "`example_inputs` by" in row(model)["note"]
    )


@pytest.mark.slow
@pytest.mark.native
@pytest.mark.parametrize("examples", [None, IDS], ids=["16", "8"])
def test_a_tied_head_trains_in_integers_saves_and_exports(examples, tmp_path):
    model = lp.quantize_model(tied(), RECIPE, engine="integer", example_inputs=examples)
    model.compile(lp.LazyAdam(0.02), LOGITS)
    with ops_run() as ran:
        first = model.train_on_batch(IDS, IDS[::-1])
    assert products_in(ran) == {"native"} and row(model)["kernel"].startswith("lookup, native")
    callbacks = [lp.ClassifierBitWidth(action="raise")]
    losses = model.fit(IDS, IDS[::-1], epochs=30, verbose=0, callbacks=callbacks).history["loss"]
    assert losses[-1] < first / 4

    model.save(tmp_path / "m.keras")
    loaded = keras.saving.load_model(tmp_path / "m.keras")
    assert_same(loaded(IDS), model(IDS))
    assert row(loaded) == row(model)
    lp.save_fixed_point(model, tmp_path / "m.npz")
    saved = np.load(tmp_path / "m.npz")
    table = np.ldexp(
        *(saved[f"tokens/embeddings/{part}"] for part in ("mantissa", "exponent")), dtype="float32"
    )
    assert_same(table, model.get_layer("tokens").embeddings.numpy())
    for activations, right in [("float", lp.dequantize_model(model)), ("dynamic", model)]:
        lp.export_saved_model(model, tmp_path / activations / "1", activations=activations)
        serve = tf.saved_model.load(tmp_path / activations / "1").signatures["serving_default"]
        assert_close(list(serve(tf.constant(IDS)).values()), right(IDS), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "jit, op", [(False, "ScatterNdNonAliasingAdd"), (True, "TensorScatterAdd")]
)
def test_the_rows_of_a_lookup_are_added_to_the_heads_gradient_in_place(jit, op):
    """The tape's own sum is the oracle. It is also returned, so it shows any write to its input."""
    models = [lp.quantize_model(tied(), RECIPE, engine="integer") for _ in range(2)]
    tables = [model.get_layer("tokens").trainable_variables for model in models]
    optimizers = [lp.LazySGD(0.5), lp.LazySGD(0.5)]
    optimizers[0].build(tables[0])

    @tf.function(jit_compile=jit)
    def step():
        with tf.GradientTape() as tape:
            loss = LOGITS(IDS[::-1], models[0](IDS))
        gradients = tape.gradient(loss, tables[0])
        optimizers[0].apply(gradients, tables[0])
        return gradients

    with ops_run() as ran:
        gradients = step()
    assert op in ran and not np.array_equal(*(floats(model)[0] for model in models))
    optimizers[1].apply(gradients, tables[1])
    assert_same(*map(floats, models))
