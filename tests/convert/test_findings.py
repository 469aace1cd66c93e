"""No silent loss: `with_outliers()` keeps small values, and under other recipes `fit` warns."""

import warnings

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers as L
from support import PAPER, assert_same, floats, integers, mirrored, mlp, normal

import tf_lowprec as lp
from tf_lowprec.measure import effects, watch

RECIPE, PER_CHANNEL = lp.Precision.with_outliers(), lp.Precision.per_channel()
LOGITS = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
EVENTS = keras.losses.BinaryCrossentropy(from_logits=True)


def fitted(model, loss, x, y, rate=0.01, options=None, **kwargs):
    """Trains, and returns the warnings that name the cure."""
    model.compile(lp.LazyAdam(rate), loss, **(options or {}))
    return warnings_of(lambda: model.fit(x, y, verbose=0, **kwargs))


def warnings_of(function):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function()
    return [str(w.message) for w in caught if "more bits in `overrides`" in str(w.message)]


def raw_columns(count=1):
    """The label follows from the shop alone, and the prices beside it are far larger."""
    ids, prices = keras.Input((1,), dtype="int32"), keras.Input((count,))
    joined = L.Concatenate()([L.Flatten()(L.Embedding(20, 12)(ids)), prices])
    model = keras.Model([ids, prices], L.Dense(1)(L.Dense(32, "relu", name="first")(joined)))
    shops = integers(20, 2048, 1)
    return model, EVENTS, [shops, 200 + 30 * normal(2048, count)], np.float32(shops % 2)


def rare_ids():
    words = np.zeros((2048, 100), "int32")
    words[:, :2] = 1 + integers(199, 2048, 2)
    stack = [L.Embedding(200, 16, name="words"), L.GlobalAveragePooling1D(), L.Dense(1)]
    model = keras.Sequential([keras.Input((100,), dtype="int32"), *stack])
    return model, EVENTS, words, np.float32(normal(200)[words[:, :2]].sum(1, keepdims=True) > 0.8)


class Temperature(L.Layer):
    def build(self, shape):
        self.log_scale = self.add_weight((), "ones")

    def call(self, similarity):
        return similarity * keras.ops.exp(self.log_scale)


def contrastive():
    x = keras.Input((16,), batch_size=512)
    a, b = (L.UnitNormalization()(L.Dense(16)(x)) for _ in range(2))
    model = keras.Model(x, Temperature(name="scale")(keras.ops.matmul(a, keras.ops.transpose(b))))
    return model, LOGITS, normal(512, 16), np.arange(512)


def many_labels():
    """Of 2,000 outputs, each sample has one that is far off, and the others are a little off."""
    source, x = mlp(2000, 1), normal(64, 6)
    source = keras.Model(source.inputs, source.layers[0].output)
    source.layers[-1].activation = keras.activations.linear
    return source, "mse", x, source(x).numpy() + 1 + 500 * np.eye(64, 2000, dtype="float32")


def magnified():
    """The outputs are small differences of large inputs, and no channel is wiped out."""
    model = keras.Sequential([keras.Input((2,)), L.Dense(1, name="difference"), L.Dense(3)])
    model.layers[0].kernel.assign([[1.0], [-1.0]])
    return model, "mse", normal(64, 1) + 0.01 * normal(64, 2, seed=1), normal(64, 3)


@pytest.mark.parametrize(
    "make, precision, text",
    [
        (
            raw_columns,
            lp.Precision(),
            "'first': rounding wipes out up to 92% of the input's channels",
        ),
        (raw_columns, PER_CHANNEL, "'first': rounding wipes out up to 92% of the input's channels"),
        (rare_ids, lp.Precision(), "'words': rounding wipes out the gradient of up to"),
        (many_labels, lp.Precision(), "'hidden0': rounding wipes out up to"),
        (magnified, PER_CHANNEL, "'difference': rounding changes the model's outputs by"),
    ],
)
def test_fit_warns_once_and_names_the_layer_and_the_cure(make, precision, text):
    source, loss, x, y = make()
    model = lp.quantize_model(source, precision, classifier=None)
    (message,) = fitted(model, loss, x, y, batch_size=512, epochs=2)
    assert text in message and "default recipe" in message
    assert not warnings_of(lambda: model.fit(x, y, 512, verbose=0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "make, batch_size, epochs, least",
    [
        (raw_columns, 32, 6, 0.95),
        (lambda: raw_columns(3), 32, 6, 0.95),
        (rare_ids, 32, 12, 0.9),
        (contrastive, 512, 100, 0.9),
    ],
    ids=["raw column", "raw columns", "rare ids", "contrastive"],
)
def test_with_outliers_it_learns_and_is_silent(make, batch_size, epochs, least):
    source, loss, x, y = make()
    model = lp.quantize_model(source, RECIPE, engine="integer")
    rate = keras.optimizers.schedules.CosineDecay(0.03, epochs * len(y) // batch_size)
    assert not fitted(model, loss, x, y, rate, batch_size=batch_size, epochs=epochs, shuffle=False)
    logits = model.predict(x, batch_size, verbose=0)
    assert np.mean((logits > 0 if loss is EVENTS else logits.argmax(1)) == y) > least


def test_example_inputs_cure_spoiled_outputs():
    source, loss, x, y = magnified()
    assert not fitted(
        lp.quantize_model(source, RECIPE, example_inputs=x, engine="simulated"), loss, x, y
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"steps_per_execution": 3}, {"run_eagerly": True}], ids=str
)
def test_looking_changes_no_result_and_traces_nothing_again(options, monkeypatch):
    traces, results = [], []
    count = L.Lambda(lambda x: traces.append(not tf.executing_eagerly()) or x)
    layers = [count, L.Dense(8), L.BatchNormalization(), L.Dropout(0.3), L.Dense(4)]
    source = keras.Sequential([keras.Input((6,)), *layers])
    for looks in (True, False):
        model = lp.quantize_model(source, RECIPE, engine="integer")
        monkeypatch.setattr(watch, "_PATIENCE", 0)
        watch._due[model] = 0 if looks else np.inf
        traces.clear()
        fitted(
            model,
            LOGITS,
            normal(36, 6),
            integers(4, 36),
            options=options,
            batch_size=8,
            epochs=2,
            shuffle=False,
        )
        results.append((floats(model), model.history.history, sum(traces), len(traces)))
    assert_same(results[0][:3], results[1][:3])
    assert results[0][3] > results[1][3]


def test_a_later_look_finds_what_the_first_batch_lacked(monkeypatch):
    monkeypatch.setattr(watch, "_PATIENCE", 0)
    source, loss, x, y = raw_columns()
    x[1][:1024] /= 1e4
    (message,) = fitted(
        lp.quantize_model(source, PAPER, engine="simulated"),
        loss,
        x,
        y,
        batch_size=512,
        shuffle=False,
    )
    assert "'first'" in message


class InAFunction(L.Layer):
    def __init__(self, inner, **kwargs):
        super().__init__(**kwargs)
        self.inner = inner

    def build(self, shape):
        self.inner.build(shape)

    def call(self, x):
        return tf.function(lambda x: self.inner(x))(x)


@pytest.mark.filterwarnings("error:`fit` cannot examine")
@pytest.mark.parametrize("kind", ["groups", "dense", "table"])
def test_a_weight_that_is_read_in_a_function_is_examined(kind):
    """Keras runs a grouped convolution in one."""
    layer, x = {
        "groups": (L.Conv1D(8, 3, groups=2), normal(8, 5, 4)),
        "dense": (InAFunction(L.Dense(8)), normal(8, 5, 4)),
        "table": (InAFunction(L.Embedding(9, 8)), integers(9, 8, 5)),
    }[kind]
    source = keras.Sequential([keras.Input(x.shape[1:], dtype=x.dtype.name), layer, L.Flatten()])
    model = lp.quantize_model(source)
    (unrounded,) = effects.outputs_of(model, effects.UNROUNDED, x)
    np.testing.assert_allclose(unrounded, source(x), atol=1e-4)
    model.compile("adam", "mse")
    model.fit(x, np.zeros(unrounded.shape), verbose=0)


def test_a_model_that_cannot_be_examined_says_so_once_and_trains():
    class Paired(keras.Sequential):
        def train_step(self, data):
            return super().train_step((data["x"], data["y"]))

    model = lp.quantize_model(Paired([keras.Input((6,)), L.Dense(4)]), PAPER, engine="simulated")
    model.compile(lp.LazySGD(0.1), "mse")
    with pytest.warns(UserWarning, match="cannot examine what rounding loses") as caught:
        model.fit({"x": normal(8, 6), "y": normal(8, 4)}, epochs=2, verbose=0)
    assert len(caught) == 1 and model.optimizer.iterations.numpy() == 2


@pytest.mark.slow
def test_it_warns_under_a_strategy():
    with mirrored().scope():
        source, loss, x, y = raw_columns()
        model = lp.quantize_model(source, PAPER, engine="integer")
        model.compile(lp.LazySGD(1e-6), loss)
    (message,) = warnings_of(lambda: model.fit(x, y, 1024, verbose=0))
    assert "'first'" in message and model.optimizer.iterations.numpy() == 2


@pytest.mark.slow
def test_the_monitor_reports_the_same_for_layers_wrapped_by_hand():
    x = normal(64, 9) * np.float32([1e4] + [1] * 8) + np.float32([1e5] + [0] * 8)
    model = keras.Sequential(
        [keras.Input((9,)), lp.QuantizeWrapper(L.Dense(4, name="first"), PAPER, engine="simulated")]
    )
    (message,) = fitted(model, LOGITS, x, integers(4, 64), callbacks=[lp.PrecisionMonitor()])
    assert message.startswith("'first': rounding wipes out up to 89% of the input's channels")


@pytest.mark.slow
@pytest.mark.parametrize(
    "make, text",
    [(raw_columns, "'first': rounding wipes"), (magnified, "'difference': rounding changes")],
)
def test_compare_reports_the_same(make, text):
    source, _, x, _ = make()
    older, cured = (
        lp.quantize_model(source, PER_CHANNEL, engine="simulated"),
        lp.quantize_model(
            source, RECIPE, example_inputs=x[:32] if make is magnified else None, engine="simulated"
        ),
    )
    found = [str(lp.compare(source, model, x, print_fn=None)) for model in (older, cured)]
    assert text in found[0] and "default recipe" in found[0] and "rounding" not in found[1]
