"""What `quantize_model` does to keep real models accurate: normalization, dither, tied heads."""

import warnings

import keras
import numpy as np
import pytest
import stored
import tensorflow as tf
import zoo
from keras import layers as L
from keras import ops
from support import (
    PAPER,
    assert_close,
    assert_same,
    floats,
    forward_backward,
    mlp,
    normal,
    on_grid,
    q,
)

import tf_lowprec as lp


def having(model, word):
    """The layers whose gradients' format has `word` in its name."""
    return {r["layer"] for r in lp.summary(model, None).rows if word in r["gradients"]}


# Normalization.


class OwnLayer(L.Layer):
    """Computes `function(x, vector)`. Its weight exists before it is built."""

    def __init__(self, function, shape=(4,), **kwargs):
        super().__init__(**kwargs)
        self.function = function
        self.vector = self.add_weight(shape=shape, initializer="random_normal")

    def call(self, x):
        return self.function(x, self.vector)


class EagerNorm(OwnLayer):
    def call(self, x):
        return x * self.vector / np.std(x.numpy())

    def compute_output_shape(self, shape):
        return shape


def instance_norm(x, gain):
    mean, variance = tf.nn.moments(x, [1], keepdims=True)
    return (x - mean) / tf.sqrt(variance + 1e-5) * gain


NORMS = {
    "batch": L.BatchNormalization,
    "group": lambda: L.GroupNormalization(2),
    "layer": L.LayerNormalization,
    "rms": L.RMSNormalization,
    "unit": L.UnitNormalization,
    "own_rms": stored.RootMeanSquare,
    "own_instance": lambda: OwnLayer(instance_norm, (1, 1, 4)),
    "own_scale_norm": lambda: OwnLayer(lambda x, g: g * tf.math.l2_normalize(x, -1), ()),
    "own_eager": lambda: EagerNorm(None),
}


@pytest.mark.parametrize("name", NORMS)
def test_normalization_rounds_nothing(name):
    model, x = keras.Sequential([keras.Input((5, 4)), NORMS[name]()]), normal(3, 5, 4)
    converted = lp.quantize_model(model, PAPER, engine="integer")
    assert_same(*(forward_backward(m, x, training=True) for m in (converted, model)))
    assert "normalization runs in float" in lp.summary(converted, None).rows[0]["note"]


@pytest.mark.parametrize(
    "function",
    [
        lambda x, v: x * v,
        lambda x, v: x * ops.sigmoid(ops.mean(x, 1, keepdims=True) * v),
        lambda x, v: ops.sum(x * v, 1) / ops.sqrt(5.0),
    ],
)
def test_other_layers_with_one_vector_are_rounded(function):
    model = lp.quantize_model(
        keras.Sequential([keras.Input((5, 4)), OwnLayer(function)]), PAPER, engine="simulated"
    )
    assert on_grid(floats(model)[0]) and having(model, "int8")


@pytest.mark.parametrize(
    "key, rounds",
    [("norm", True), (stored.RootMeanSquare, True), ("no*", True), ("*", False), ("body", False)],
)
def test_an_override_that_names_it_makes_it_round_also_after_a_reload(key, rounds, tmp_path):
    norm = stored.RootMeanSquare(name="norm")
    model = keras.Sequential([keras.Input((4,)), keras.Sequential([norm, L.ReLU()], name="body")])
    x = normal(3, 4)
    lp.quantize_model(
        model, PAPER, overrides={key: lp.Precision(4, 4, 4)}, engine="simulated"
    ).save(tmp_path / "m.keras")
    loaded = keras.models.load_model(tmp_path / "m.keras")
    assert_close(
        loaded(x), np.maximum(q(norm(np.float32(q(x, 4))), 4), 0) if rounds else model(x), 0
    )
    assert_same(floats(loaded), model.get_weights())


def test_a_wrapper_names_its_own_layer_and_not_those_inside():
    x = normal(3, 4)
    inside = lp.QuantizeWrapper(
        keras.Sequential([L.LayerNormalization()]), PAPER, engine="simulated"
    )
    assert_same(inside(x), L.LayerNormalization()(x))
    assert on_grid(lp.QuantizeWrapper(stored.RootMeanSquare(), PAPER, engine="simulated")(x))


@pytest.mark.slow
def test_raw_features_behind_batch_normalization(engine):
    from sklearn.datasets import load_wine

    x, y = load_wine(return_X_y=True)
    test = np.arange(len(x)) % 4 == 0
    layers = [L.BatchNormalization(momentum=0.9), L.Dense(32, "relu"), L.Dense(3, "softmax")]
    model = lp.quantize_model(keras.Sequential([keras.Input((13,)), *layers]), PAPER, engine=engine)
    model.compile(lp.LazyAdam(0.01), "sparse_categorical_crossentropy")
    model.fit(x[~test], y[~test], epochs=30, verbose=0)
    assert np.mean(model(x[test]).numpy().argmax(1) == y[test]) > 0.93


# Dither.


@pytest.mark.parametrize("name", NORMS)
def test_what_feeds_a_normalization_over_positions_is_dithered(name):
    x = keras.Input((5, 4))
    early = L.Dense(4, "relu", name="early")(x)
    branches = L.Conv1D(4, 1, name="a")(early) + L.PReLU(name="gate")(L.Dense(4, name="b")(early))
    model = keras.Model(x, L.Dense(3)(NORMS[name]()(L.Dropout(0.1)(branches))))
    if name == "own_eager":
        with pytest.warns(UserWarning, match="`dither='auto'` cannot find"):
            lp.quantize_model(model, PAPER, classifier=None, engine="simulated")
        return
    expected = {"a", "b", "gate"} if name in ("batch", "group", "own_instance") else set()
    assert (
        having(lp.quantize_model(model, PAPER, classifier=None, engine="simulated"), "dithered")
        == expected
    )
    assert not having(lp.quantize_model(model, PAPER, dither=None, engine="simulated"), "dithered")


@pytest.mark.parametrize(
    "layers, dithered",
    [
        (lambda: [L.Dense(1, name="head")], True),
        (lambda: [L.Dense(2, "softmax", name="head")], True),
        (lambda: [L.Dense(9, "sigmoid", name="head")], True),
        (lambda: [L.Conv1D(9, 1, name="head"), L.Activation("sigmoid")], True),
        (lambda: [L.Dense(3, "softmax", name="head")], False),
    ],
)
def test_sigmoid_and_narrow_heads_are_dithered(layers, dithered):
    model = keras.Sequential([keras.Input((5, 4)), L.Dense(2, "sigmoid"), *layers()])
    assert having(lp.quantize_model(model, PAPER, engine="simulated"), "dithered") == (
        {"head"} if dithered else set()
    )


def test_dither_leaves_unbiased_formats_and_checks_its_argument():
    for gradients in (None, lp.DynamicFixedPoint(8, "stochastic"), lp.FloatingPoint(8, 7)):
        precision = lp.Precision(gradients=gradients)
        assert (
            lp.quantize_model(mlp(1), precision, engine="simulated").layers[0].precision
            == precision
        )
    with pytest.raises(ValueError, match="`dither` must be 'auto' or None"):
        lp.quantize_model(mlp(1), PAPER, dither=True, engine="simulated")


@pytest.mark.slow
def test_a_rare_event_is_predicted_at_its_rate(engine):
    rng = np.random.default_rng(0)
    group = rng.integers(2, size=64000)
    y = np.float32(rng.random(64000) < np.array([0.001, 0.05])[group])
    rates = {}
    for dither in ("auto", None):
        model = keras.Sequential([keras.Input((2,)), L.Dense(1, "sigmoid")])
        model = lp.quantize_model(model, PAPER, engine=engine, dither=dither)
        schedule = keras.optimizers.schedules.CosineDecay(0.3, 320)
        model.compile(lp.LazyAdam(schedule), "binary_crossentropy")
        model.fit(np.eye(2)[group], y, batch_size=4000, epochs=20, verbose=0)
        rates[dither] = float(model(np.eye(2))[0, 0]) / y[group == 0].mean()
    assert 0.6 < rates["auto"] < 1.6 and rates[None] > 2


# Tied heads.


class TiedHead(L.Layer):
    def __init__(self, table, product, **kwargs):
        super().__init__(**kwargs)
        self.table, self.product = table, product
        self.bias = self.add_weight(shape=(300,), initializer="zeros")

    def call(self, h):
        return self.product(h, self.table.embeddings) + self.bias


PRODUCTS = {
    "matmul": lambda h, table: ops.matmul(h, ops.transpose(table)),
    "transpose_b": lambda h, table: tf.matmul(h, table * 0.5, transpose_b=True),
    "einsum": lambda h, table: ops.einsum("btd,vd->btv", h, table),
    "tensordot": lambda h, table: tf.tensordot(h, tf.math.l2_normalize(table, 1), [[2], [1]]),
}


@pytest.mark.parametrize("name", PRODUCTS)
def test_a_product_with_the_table_is_a_classifier(name, engine):
    ids, table = keras.Input((3,), dtype="int32"), L.Embedding(300, 4, name="tokens")
    other = L.Embedding(300, 4)(ids)
    h = L.LayerNormalization()(L.Dense(4)(table(ids) + other))
    model = keras.Model(ids, TiedHead(table, PRODUCTS[name], name="head")(h))
    converted = lp.quantize_model(model, PAPER, engine=engine)
    assert {x.split("/")[-1] for x in having(converted, "int16")} == {"tokens", "head"}
    assert not having(lp.quantize_model(model, PAPER, classifier=None, engine="simulated"), "int16")


@pytest.mark.parametrize("tie_weights", [True, False])
def test_a_reversible_embedding_is_a_classifier_when_it_is_reversed(tie_weights):
    ids = keras.Input((3,), dtype="int32")
    table = L.ReversibleEmbedding(4000, 100, tie_weights, name="tokens")
    h = L.Dense(100)(table(ids))
    model = keras.Model(ids, L.Softmax()(table(h, reverse=True)))
    converted = lp.quantize_model(model, lp.Precision.per_channel(), engine="simulated")
    assert having(converted, "int16") == {"tokens"}
    assert converted.get_layer("tokens").precision == lp.Precision.per_channel(16)
    assert not having(
        lp.quantize_model(keras.Model(ids, table(ids)), PAPER, engine="simulated"), "int16"
    )


def test_the_table_in_a_models_own_call_by_name_and_by_the_callback():
    model, x = zoo.MODELS["tied"]()
    name = model.embedding.name
    assert having(lp.quantize_model(model, PAPER, engine="simulated"), "int16") == {name}
    assert having(
        lp.quantize_model(model, PAPER, classifier=name, engine="simulated"), "int16"
    ) == {name}
    narrow = lp.quantize_model(model, PAPER, classifier=None, engine="integer")
    narrow.compile(lp.LazySGD(), "sparse_categorical_crossentropy")
    with pytest.raises(ValueError, match=f"{name!r} has 300 classes"):
        narrow.fit(x, x, verbose=0, callbacks=[lp.ClassifierBitWidth(action="raise")])


def test_a_layer_that_keeps_the_table_as_its_own_attribute(engine):
    class Head(L.Layer):
        def __init__(self, table):
            super().__init__(name="head")
            self.table = table

        def call(self, h):
            return tf.matmul(h, self.table, transpose_b=True)

    ids, table = keras.Input((3,), dtype="int32"), L.Embedding(300, 4, name="tokens")
    h = table(ids)
    model, x = keras.Model(ids, Head(table.embeddings)(h)), np.ones((1, 3), "int32")
    converted = lp.quantize_model(model, lp.Precision.per_channel(), engine=engine)
    assert having(converted, "int16") == {"tokens"}
    assert_close(converted(x), model(x), 1e-3)


def test_a_table_given_to_an_operation_is_the_converted_one():
    ids, table = keras.Input((3,), dtype="int32"), L.Embedding(300, 4, name="tokens")
    h = table(ids)
    model = keras.Model(ids, ops.einsum("btd,vd->btv", h, table.embeddings))
    converted, x = lp.quantize_model(model, PAPER, engine="simulated"), np.ones((1, 3), "int32")
    before = converted(x)
    table.embeddings.assign(np.zeros((300, 4)))
    assert_same(converted(x), before)
    assert having(converted, "int16") == {"tokens"}


def test_a_model_with_weights_of_its_own_does_not_round_its_heads_gradient_first():
    class Offset(zoo.Subclassed):
        def build(self, shape):
            self.offset = self.add_weight(shape=(4,))

        def call(self, x):
            return super().call(x + self.offset)

    model, _ = zoo.built(Offset(100, name="model"), normal(2, 4))
    assert having(lp.quantize_model(model, PAPER, engine="simulated"), "int16") == {"model", "head"}


# Starved channels.


def test_starved_channels_are_named_with_the_cure():
    model = mlp(40, 40, 3, inputs=20)
    kernel = model.get_layer("hidden1").kernel
    kernel.assign(kernel * np.where(np.arange(40) < 3, 1e-2, 1).astype("float32"))
    with pytest.warns(UserWarning, match=r"in 'hidden1' \(3 of 40\)\. .*default recipe"):
        lp.quantize_model(model, PAPER, engine="simulated")
    with warnings.catch_warnings(action="error", category=UserWarning):
        lp.quantize_model(model, lp.Precision.per_channel(), engine="simulated")
        lp.quantize_model(model, PAPER, overrides={"hidden1": lp.Precision(16)}, engine="simulated")


@pytest.mark.parametrize("initializer", ["glorot_uniform", "he_normal", "random_normal"])
@pytest.mark.parametrize("bits", [3, 8])
def test_a_fresh_model_gets_no_warning(initializer, bits):
    layers = [L.Embedding(30000, 2, embeddings_initializer=initializer)]
    for width in (2000, 1, 2000, 4, 2000):
        layers.append(L.Dense(width, kernel_initializer=initializer))
    layers += [L.DepthwiseConv1D(3, depthwise_initializer=initializer)]
    layers += [L.Dense(3, kernel_initializer="zeros"), L.LSTM(2)]
    model = keras.Sequential([keras.Input((3,), dtype="int32"), *layers])
    with warnings.catch_warnings(action="error", category=UserWarning):
        lp.quantize_model(
            model, lp.Precision(bits), classifier=None, dither=None, engine="simulated"
        )
