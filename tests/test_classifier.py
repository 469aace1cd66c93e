import math

import keras
import numpy as np
import pytest
import zoo
from keras import layers as L
from support import PAPER, assert_same, floats, integers, mlp, normal, on_grid

import tf_lowprec as lp


def widths(model):
    rows = lp.summary(model, None).rows
    return {r["layer"]: r["gradients"] for r in rows if r["gradients"] not in ("int8", "float32")}


def test_classifier_bits():
    assert [lp.classifier_bits(n) for n in (2, 10, 58, 64, 65, 1000)] == [3, 6, 8, 8, 9, 12]
    assert lp.classifier_bits(1000, 0.125) == 14
    for n in range(2, 300):
        assert lp.classifier_bits(n, 0.3) == math.floor(math.log2(n - 1) + math.log2(2 / 0.3)) + 1
    for arguments, name in [((1,), "num_classes"), ((10, 0), "alpha"), ((10, 1.5), "alpha")]:
        with pytest.raises(ValueError, match=name):
            lp.classifier_bits(*arguments)


HEADS = {
    "logits": lambda: [L.Dense(100, name="head")],
    "fused": lambda: [L.Dense(100, "softmax", name="head")],
    "separate": lambda: [L.Dense(100, name="head"), L.Dropout(0.1), L.Softmax()],
    "convolution": lambda: [L.Conv1D(100, 1, name="head"), L.GlobalAveragePooling1D(), L.Softmax()],
    "nested": lambda: [keras.Sequential([L.Dense(100), L.Dense(100, name="head")])],
    "over_time": lambda: [L.TimeDistributed(L.Dense(100, name="head"))],
}


@pytest.mark.parametrize("name", HEADS)
def test_only_the_head_is_widened(name):
    model = keras.Sequential([keras.Input((None, 4)), L.Dense(200, "relu"), *HEADS[name]()])
    assert {
        k.split("/")[-1]: v
        for k, v in widths(lp.quantize_model(model, PAPER, engine="simulated")).items()
    } == {"head": "int16"}
    assert not widths(lp.quantize_model(model, PAPER, classifier=None, engine="simulated"))


def test_normalized_logits_are_widened_and_a_feature_extractor_is_not():
    x = keras.Input((100,))
    h = L.Dense(100, name="head")(x)
    logits = keras.Model(x, L.Softmax()(L.BatchNormalization(name="norm")(h)))
    named = lp.quantize_model(
        logits, PAPER, overrides={"norm": lp.Precision()}, dither=None, engine="simulated"
    )
    assert widths(named) == {"head": "int16", "norm": "int16"}
    assert widths(lp.quantize_model(logits, PAPER, engine="simulated")) == {
        "head": "int16 dithered"
    }
    assert not widths(
        lp.quantize_model(keras.Model(x, L.LayerNormalization()(x + h)), PAPER, engine="simulated")
    )


def test_each_head_by_its_own_classes_in_any_kind_of_model(engine):
    model = lp.quantize_model(zoo.two_heads(65)[0], PAPER, engine=engine)
    assert widths(model) == {"kind": "int16", "amount": "int8 dithered"}
    model = lp.quantize_model(zoo.built(zoo.Subclassed(65), normal(2, 4))[0], PAPER, engine=engine)
    assert widths(model) == {"head": "int16"}
    assert on_grid(model.head.kernel.numpy(), 16) and not on_grid(model.head.kernel.numpy())


def test_named_exact_need_and_never_narrowed():
    assert widths(
        lp.quantize_model(mlp(100, 100), PAPER, classifier="hidden0", engine="simulated")
    ) == {"hidden0": "int16"}
    assert widths(lp.quantize_model(mlp(40_000, inputs=1), PAPER, engine="simulated")) == {
        "head": "int18"
    }
    wide = (
        lp.quantize_model(mlp(100), lp.Precision(8, None, 20), engine="simulated")
        .layers[0]
        .precision
    )
    assert wide == lp.Precision(16, None, 20)


def test_callback_widens_an_already_traced_model(tmp_path):
    x, y = normal(8, 6), integers(300, 8)
    model = lp.quantize_model(mlp(300), PAPER, classifier=None, engine="simulated")
    reference = lp.quantize_model(lp.dequantize_model(model), PAPER, engine="simulated")
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    for m in (model, reference):
        m.compile(lp.LazySGD(0.0), loss)
        m.fit(x, y, verbose=0)
        m.optimizer.learning_rate = 0.1
        m.fit(x, y, shuffle=False, verbose=0, callbacks=[lp.ClassifierBitWidth()])
    assert_same(floats(model), floats(reference))
    model.save(tmp_path / "m.keras")
    assert widths(keras.models.load_model(tmp_path / "m.keras")) == {"head": "int16"}


def test_callback_checks_a_model_that_fit_has_yet_to_build():
    x, y, results = normal(8, 6), normal(8, 100), []
    for precision in (lp.Precision(), lp.Precision(16, 16, 16)):
        dense = L.Dense(100, kernel_initializer="zeros")
        model = keras.Sequential([lp.QuantizeWrapper(dense, precision, engine="simulated")])
        model.compile(lp.LazySGD(0.1), "mse", steps_per_execution=2)
        callbacks = [lp.ClassifierBitWidth(), lp.PrecisionMonitor()]
        model.fit(x, y, batch_size=2, shuffle=False, verbose=0, callbacks=callbacks)
        assert int(model.optimizer.iterations) == 4 and len(callbacks[1].records) == 1
        results.append(model.get_weights())
    assert_same(*results)


def test_widening_survives_a_model_that_creates_its_own_wrappers(tmp_path):
    def make():
        return keras.Sequential(
            [keras.Input((6,)), lp.QuantizeWrapper(L.Dense(100), PAPER, engine="simulated")]
        )

    model, fresh, x = make(), make(), normal(2, 6)
    model.compile(lp.LazySGD(), "mse")
    model.fit(x, normal(2, 100), verbose=0, callbacks=[lp.ClassifierBitWidth()])
    model.save_weights(tmp_path / "m.weights.h5")
    fresh.load_weights(tmp_path / "m.weights.h5")
    assert fresh.layers[0].precision == lp.Precision(16, 16, 16)
    assert_same(fresh(x), model(x))


def test_callback_raises_or_warns():
    def fit(engine, action):
        model = keras.Sequential(
            [keras.Input((6,)), lp.QuantizeWrapper(L.Dense(100), PAPER, engine=engine)]
        )
        model.compile(lp.LazySGD(), "mse")
        model.fit(
            normal(2, 6),
            np.zeros((2, 100)),
            verbose=0,
            callbacks=[lp.ClassifierBitWidth(action=action)],
        )
        return model

    with pytest.raises(ValueError, match="100 classes, which need 9 bits"):
        fit("simulated", "raise")
    assert fit("integer", "widen").weights[0].mantissa.dtype == "int16"
    with pytest.warns(UserWarning, match="need 9 bits"):
        assert not widths(fit("simulated", "warn"))
    with pytest.raises(ValueError, match="`action`"):
        lp.ClassifierBitWidth(action="fix")
