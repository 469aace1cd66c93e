import keras
import numpy as np
import pytest
import tensorflow as tf
import zoo
from keras import layers as L
from support import PAPER, assert_same, mlp, normal, q

import tf_lowprec as lp


def error(got, wanted):
    return np.linalg.norm(np.array(got) - np.array(wanted)) / np.linalg.norm(wanted)


def test_the_errors_are_those_of_numpy(engine, tmp_path, capsys):
    model, x = mlp(8, 5), normal(32, 6)
    overrides = {"head": lp.Precision(3)}
    converted = lp.quantize_model(model, PAPER, overrides=overrides, classifier=None, engine=engine)
    result = lp.compare(model, converted, x)
    first, _, second, _ = model.get_weights()
    h, rounded_h = np.maximum(x @ first, 0), np.maximum(q(x) @ q(first), 0)
    y, rounded_y = h @ second, q(rounded_h) @ q(second, 3)
    head, hidden = result.rows
    assert [(row["layer"], row["place"]) for row in result.rows] == [("head", 2), ("hidden0", 1)]
    assert hidden["added"] == hidden["so far"] == pytest.approx(error(rounded_h, h), 1e-4)
    assert head["added"] == pytest.approx(error(q(h) @ q(second, 3), y), 1e-4)
    assert head["so far"] == result.error == pytest.approx(error(rounded_y, y), 1e-4)
    assert result.agreement == np.mean(y.argmax(1) == rounded_y.argmax(1)) < 1
    cosines = -keras.losses.cosine_similarity(y, rounded_y)
    assert result.cosine == pytest.approx(np.mean(cosines), 1e-4)
    assert f"{head['added']:.2%}" in capsys.readouterr().out
    bars = result.plot(tmp_path / "plot.png").axes[0].patches
    assert [bar.get_width() for bar in bars] == [hidden["added"], head["added"]]
    assert (tmp_path / "plot.png").stat().st_size and "call" not in vars(model.layers[0])


@pytest.mark.parametrize("kind", ["attention", "recurrent", "subclassed", "shared", "two_heads"])
def test_every_layer_of_every_kind_of_model_is_compared(kind):
    model, x = zoo.MODELS[kind]()
    converted, lines = lp.quantize_model(model, PAPER, engine="simulated"), []
    result = lp.compare(model, converted, x, print_fn=lines.append)
    got, wanted = (
        np.concatenate([np.ravel(y) for y in keras.tree.flatten(m(x))]) for m in (converted, model)
    )
    assert len(lines) == 1 and 0 < result.error < 0.1
    assert kind == "recurrent" or result.error == pytest.approx(error(got, wanted), 1e-4)
    assert all((row["added"] > 0) == (row["precision"] != "float32") for row in result.rows)


def test_models_that_do_not_belong_together_are_refused():
    model, x = mlp(8, 5), normal(4, 6)
    with pytest.raises(ValueError, match="float model first"):
        lp.compare(lp.quantize_model(model, PAPER, engine="simulated"), model, x)
    with pytest.raises(ValueError, match="differ in 'hidden0'"):
        lp.compare(mlp(7, 5), lp.quantize_model(model, PAPER, engine="simulated"), x)
    with pytest.raises(ValueError, match="no samples"):
        lp.compare(model, lp.quantize_model(model, PAPER, engine="simulated"), x[:0])


def lopsided():
    """A large layer that matters little, beside small ones that matter much."""
    x = keras.Input((16,))
    large = L.Dense(4, name="out")(L.Dense(256, "tanh", name="large")(x))
    small = keras.Sequential([L.Dense(4, name="out")], name="inner")(x)
    return keras.Model(x, keras.ops.tanh(0.05 * large + small))


def test_chosen_widths_hold_the_tolerance_with_fewer_bits_than_one_width(capsys):
    model, x, unseen = lopsided(), normal(96, 16), normal(256, 16, seed=1)
    before = model.get_weights()
    overrides = lp.choose_precision(model, x, tolerance=0.02)
    assert "bits per weight" in capsys.readouterr().out
    assert_same(model.get_weights(), before)
    converted = lp.quantize_model(model, PAPER, overrides=overrides, engine="integer")
    assert 0.012 < error(converted(x), model(x)) <= 0.02
    assert error(converted(unseen), model(unseen)) <= 0.025
    widths = {name: precision.weights.bits for name, precision in overrides.items()}
    assert widths["large"] < widths["inner/out"]
    sizes = {"large": 17 * 256, "out": 257 * 4, "inner/out": 17 * 4}
    mean = np.average([widths[name] for name in sizes], weights=list(sizes.values()))
    one_width = lp.Precision(lp.DynamicFixedPoint(int(mean) + 2, per="channel"), None)
    uniform = lp.quantize_model(model, one_width, classifier=None, engine="simulated")
    assert error(uniform(x), model(x)) > 0.02


@pytest.mark.slow
def test_the_passes_do_not_grow_with_the_layers_and_a_classifier_is_not_widened_later():
    def passes(depth):
        count = tf.Variable(0)
        # A conversion also tries a made-up batch, which has another size than the inputs.
        counting = L.Lambda(
            lambda x: (
                x
                + 0.0 * tf.cast(count.assign_add(tf.cast(tf.shape(x)[0] == 8, "int32")), "float32")
            )
        )
        model = keras.Sequential([keras.Input((6,)), counting, mlp(*[8] * depth, 100)])
        overrides = lp.choose_precision(model, normal(8, 6), tolerance=0.3, verbose=False)
        rows = lp.summary(
            lp.quantize_model(model, PAPER, overrides=overrides, engine="simulated"), None
        ).rows
        assert rows[-1]["weights"] == str(overrides[rows[-1]["layer"]].weights)
        return int(count)

    assert 6 <= passes(5) <= passes(11) <= passes(5) + 2 <= 14  # The bisection gets longer.


def test_a_tolerance_out_of_reach_is_refused():
    model, x = mlp(8, 3), normal(8, 6)
    with pytest.raises(ValueError, match="Even 16 bits miss the tolerance of 1e-07"):
        lp.choose_precision(model, x, tolerance=1e-7, verbose=False)
    for subject, inputs, tolerance, message in [
        (model, x, 0, "`tolerance` must be"),
        (model, x * np.nan, 0.1, "finite"),
        (lp.quantize_model(model, PAPER, engine="simulated"), x, 0.1, "already quantized"),
    ]:
        with pytest.raises(ValueError, match=message):
            lp.choose_precision(subject, inputs, tolerance=tolerance, verbose=False)


@pytest.mark.parametrize("fill", [-1e9, -np.inf])
def test_a_masked_output_hides_no_error(fill):
    def masked(fill):
        keras.utils.set_random_seed(0)
        x = keras.Input((16,))
        logits = keras.layers.Dense(6, name="head")(x)
        return keras.Model(x, keras.ops.where(np.arange(6) < 4, logits, np.float32(fill)))

    x, found = np.random.default_rng(0).normal(size=(32, 16)), []
    for model in map(masked, (0, fill)):
        result = lp.compare(
            model, lp.quantize_model(model, lp.Precision(3), classifier=None), x, print_fn=None
        )
        chosen = lp.choose_precision(model, x, tolerance=0.02, verbose=False)
        found.append((result.error, result.cosine, chosen["head"].weights.bits))
    assert found[1] == pytest.approx(found[0]) and found[0][0] > 0.02
