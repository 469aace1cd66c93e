"""Weights files load across LoRA settings, as they do in Keras."""

import zipfile

import keras
import numpy as np
import pytest
import stored
from keras import layers as L
from support import PAPER, ROOT, assert_close, assert_same, floats, normal, on_grid, q

import tf_lowprec as lp

IDS, WIDE = stored.IDS % 20, lp.Precision(16, 16, 16)
PLAIN = {}
SETTINGS = {
    "plain": PLAIN,
    "lora": {"rank": 2},
    "scaled": {"rank": 2, "alpha": 6},
    "wider": {"rank": 3},
}


def model_with(settings, make=stored.adaptable):
    return make() if settings is PLAIN else stored.with_adapters(make(), **settings)


def passed_on(source, target, folder):
    source.save_weights(folder / "m.weights.h5")
    target.load_weights(folder / "m.weights.h5")
    return target


@pytest.mark.parametrize(
    "saved, loaded",
    [
        ("lora", "plain"),
        ("scaled", "plain"),
        ("plain", "lora"),
        ("scaled", "lora"),
        ("lora", "wider"),
    ],
)
@pytest.mark.filterwarnings("error:The file holds LoRA")
def test_every_kind_of_layer_answers_as_the_saved_float_model(saved, loaded, engine, tmp_path):
    right, other = (model_with(SETTINGS[name]) for name in (saved, loaded))
    source, target = (lp.quantize_model(m, WIDE, engine=engine) for m in (right, other))
    assert_close(passed_on(source, target, tmp_path)(IDS), right(IDS), 1e-3)
    assert all(on_grid(w, 16) for w in floats(target))


@pytest.mark.parametrize("rounding", ["nearest", "stochastic"])
def test_the_merged_kernel_is_rounded_to_nearest(rounding, engine, tmp_path):
    def make():
        return keras.Sequential([keras.Input((6,)), L.Dense(5, use_bias=False)])

    precision = lp.Precision(gradients=lp.DynamicFixedPoint(8, rounding))  # The second has a seed.
    source, target = (
        lp.quantize_model(model_with(settings, make), precision, engine=engine)
        for settings in (SETTINGS["scaled"], PLAIN)
    )
    kernel, a, b = floats(source)
    assert_same(floats(passed_on(source, target, tmp_path)), [np.float32(q(kernel + 3 * a @ b))])


def test_adapters_below_half_a_step_survive_the_merge_on_average(engine, tmp_path):
    def make():
        return keras.Sequential([keras.Input((128,)), L.Dense(128, use_bias=False)])

    source = lp.quantize_model(
        model_with({"size": 2e-4}, make), PAPER, engine=engine, classifier=None
    )
    target = lp.quantize_model(make(), PAPER, engine=engine, classifier=None)
    kernel, a, b = floats(source)
    assert_same(np.float32(q(kernel + a @ b)), kernel)  # Rounding to nearest would lose them whole.
    change = floats(passed_on(source, target, tmp_path))[0] - kernel
    assert np.sum(change * (a @ b)) / np.sum((a @ b) ** 2) == pytest.approx(1, abs=0.15)


def test_the_same_settings_keep_the_adapters_apart(engine, tmp_path):
    source, target = (
        lp.quantize_model(model_with(SETTINGS["scaled"]), PAPER, engine=engine) for _ in range(2)
    )
    assert_same(passed_on(source, target, tmp_path).get_weights(), source.get_weights())


def test_adapters_inside_attention(engine, tmp_path):
    def make():
        x = keras.Input((4, 6))
        return keras.Model(x, L.MultiHeadAttention(2, 3, name="attention")(x, x))

    right, x = make(), normal(2, 4, 6)
    query = right.get_layer("attention").query_dense
    query.enable_lora(2)
    query.lora_kernel_b.assign(normal(2, 3))
    source, target = (lp.quantize_model(m, WIDE, engine=engine) for m in (right, make()))
    assert_close(passed_on(source, target, tmp_path)(x), right(x), 1e-3)


def test_a_released_file_which_has_no_scale(engine, tmp_path):
    with zipfile.ZipFile(ROOT / "tests/fixtures/v2_lora.zip") as archive:
        archive.extractall(tmp_path)
    (right,) = np.load(tmp_path / "lora.npz").values()
    same, plain = (
        lp.quantize_model(model_with(settings), PAPER, engine=engine)
        for settings in (SETTINGS["lora"], PLAIN)
    )
    same.load_weights(tmp_path / "lora.weights.h5")
    assert_close(same(IDS), right, 1e-6)
    with pytest.warns(UserWarning, match="as if `lora_alpha` were the rank"):
        plain.load_weights(tmp_path / "lora.weights.h5")
    assert_close(plain(IDS), right, 0.05)


@pytest.mark.parametrize(
    "precision", [WIDE, lp.Precision.with_outliers(16)], ids=["tensor", "fine"]
)
def test_lora_enabled_after_conversion_trains_and_saves(precision, tmp_path):
    right = stored.adaptable()
    model, plain = (lp.quantize_model(right, precision, engine="integer") for _ in range(2))
    for each in (right, model):
        keras.utils.set_random_seed(1)
        for i, layer in enumerate(x for x in each.layers if hasattr(x, "enable_lora")):
            layer.enable_lora(2)
            b = next(w for w in layer.weights if w.name.endswith("_b"))
            b.assign(0.2 * normal(*b.shape, seed=i))
    frozen, y = model.weights[0].numpy(), normal(len(IDS), 4)
    for each, optimizer in [(right, keras.optimizers.SGD), (model, lp.LazySGD)]:
        each.compile(optimizer(0.1), "mse")
        each.train_on_batch(IDS, y)
    assert_close(model(IDS), right(IDS), 1e-3)
    assert_same(model.weights[0].numpy(), frozen)
    assert model.weights[0].mantissa.dtype == "int16"
    assert_close(passed_on(model, plain, tmp_path)(IDS), right(IDS), 1e-3)
    model.save(tmp_path / "m.keras")
    assert_close(keras.saving.load_model(tmp_path / "m.keras")(IDS), model(IDS), 1e-3)
