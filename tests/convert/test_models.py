"""Each kind of model converts, matches its float self at 24 bits, and trains on the grid."""

import keras
import numpy as np
import pytest
import tensorflow as tf
import zoo
from keras import layers as L
from support import (
    FINE,
    PAPER,
    assert_close,
    assert_same,
    floats,
    forward_backward,
    mlp,
    normal,
    on_grid,
)

import tf_lowprec as lp


@pytest.mark.parametrize("name", zoo.MODELS)
def test_matches_the_float_model_at_24_bits(name):
    model, x = zoo.MODELS[name]()
    converted = lp.quantize_model(model, FINE, engine="simulated")
    assert_close(forward_backward(converted, x), forward_backward(model, x))


@pytest.mark.slow
@pytest.mark.parametrize("name", zoo.MODELS)
def test_engines_agree_and_the_copy_trains_saves_and_dequantizes(name, tmp_path):
    model, x = zoo.MODELS[name]()
    original, expected = model.get_weights(), model(x)
    simulated, integer = (
        lp.quantize_model(model, PAPER, engine=e) for e in ("simulated", "integer")
    )
    assert isinstance(integer, type(model))
    assert "int8" in {v.mantissa.dtype for v in integer.trainable_weights if hasattr(v, "mantissa")}
    assert_same(forward_backward(integer, x), forward_backward(simulated, x))

    before = floats(integer)
    y = keras.tree.map_structure(lambda t: normal(*t.shape), expected)
    integer.compile(lp.LazyAdam(0.05), keras.tree.map_structure(lambda _: "mse", y))
    integer.fit(x, y, verbose=0)
    plain = lp.dequantize_model(integer)
    assert type(plain) is type(model)
    assert [w.path for w in plain.weights] == [w.path for w in model.weights]
    for old, new in zip(before, plain.weights, strict=True):
        if new.trainable and new.ndim > 1:
            bits = 16 if name == "tied" and new.name == "embeddings" else 8  # A classifier.
            assert on_grid(new.numpy(), bits) and not np.array_equal(old, new.numpy())
    assert_same(model.get_weights(), original)
    assert_same(model(x), expected)

    integer.save(tmp_path / "m.keras")
    loaded = keras.models.load_model(tmp_path / "m.keras", safe_mode=False)
    assert isinstance(loaded, type(model))
    assert_same(loaded(x), integer(x))
    model.set_weights(plain.get_weights())
    assert_same(plain(x), model(x))


def test_a_shared_layer_has_one_variable_and_one_accumulator(engine):
    model = lp.quantize_model(zoo.shared()[0], PAPER, engine=engine)
    optimizer = lp.LazySGD()
    optimizer.build(model.trainable_weights)
    assert [tuple(v.shape) for v in optimizer.variables if v.ndim] == [(4, 4), (4,)]


def test_names_and_order_are_kept_and_the_graph_can_be_cut(engine):
    model, x = zoo.two_heads()
    converted = lp.quantize_model(model, PAPER, engine=engine)
    assert [layer.name for layer in converted.layers] == [layer.name for layer in model.layers]
    assert converted.output_names == model.output_names
    assert [t.name for t in converted.inputs] == [t.name for t in model.inputs]
    features = keras.Model(converted.input, converted.get_layer("joined").output)
    assert_same(converted.get_layer("kind")(features(x)), converted(x)["kind"])


@pytest.mark.slow
def test_custom_train_step_runs_with_two_optimizers(engine):
    class Pair(keras.Model):
        def __init__(self, first, second):
            super().__init__()
            self.parts = {"first": first, "second": second}
            self.tracker = keras.metrics.Mean(name="gap")

        def compile(self, optimizers):
            super().compile()
            self.optimizers = optimizers

        def train_step(self, x):
            with tf.GradientTape(persistent=True) as tape:
                gap = tf.reduce_mean(tf.square(self.parts["first"](x) - self.parts["second"](x)))
            for part, optimizer in zip(self.parts.values(), self.optimizers, strict=True):
                optimizer.apply(tape.gradient(gap, part.trainable_weights), part.trainable_weights)
            self.tracker.update_state(gap)
            return {"gap": self.tracker.result()}

    pair = Pair(mlp(3), mlp(3))
    converted = lp.quantize_model(pair, PAPER, engine=engine)
    converted.compile([lp.LazySGD(0.1), lp.LazyAdam(0.02)])
    gaps = converted.fit(normal(16, 6), epochs=10, verbose=0).history["gap"]
    assert gaps[-1] < gaps[0] / 3
    assert all(map(on_grid, floats(converted)))
    assert float(pair.tracker.count.numpy()) == 0


def test_state_that_no_config_holds_is_carried_over():
    class Opaque(L.Layer):
        def __init__(self, table):
            super().__init__()
            self.table, self.gain, self.dense = table, 1.0, L.Dense(2)
            self.apply = lambda x: self.dense(x)

        def call(self, x):
            return self.apply(x * self.table) * self.gain

    scale = L.Normalization()
    scale.adapt(normal(20, 6) * 5 + 3)
    model = keras.Sequential([keras.Input((6,)), scale, Opaque(normal(6))])
    model.layers[1].gain = 3.0
    converted, x = lp.quantize_model(model, FINE, engine="simulated"), normal(4, 6)
    assert_close(converted(x), model(x))
    converted.layers[1].dense.kernel.assign(np.zeros((6, 2)))
    assert not converted(x).numpy().any() and model(x).numpy().all()


def test_layers_under_control_flow_train(engine):
    class Gated(L.Layer):
        def __init__(self):
            super().__init__()
            self.dense = L.Dense(6)

        def build(self, shape):
            self.dense.build(shape)

        def call(self, x):
            x = keras.ops.cond(tf.reduce_sum(x) < 1e9, lambda: self.dense(x), lambda: x)
            return keras.ops.fori_loop(0, 2, lambda _, h: self.dense(h), x)

    model, x = keras.Sequential([keras.Input((6,)), Gated()]), normal(4, 6)
    converted = lp.quantize_model(model, lp.Precision(16, 16, 16), engine=engine)
    assert_close(
        tf.function(lambda: forward_backward(converted, x))(), forward_backward(model, x), 1e-3
    )


@pytest.mark.parametrize("freeze_first", [True, False])
def test_frozen_layers_stay_identical_until_unfrozen(engine, freeze_first):
    base = keras.Sequential([keras.Input((6,)), L.Dense(5), L.BatchNormalization()], name="base")
    base.trainable = not freeze_first
    model = lp.quantize_model(
        keras.Sequential([keras.Input((6,)), base, L.Dense(2)]), PAPER, engine=engine
    )
    if not freeze_first:
        model.get_layer("base").trainable = False

    def changed():
        before = floats(model)
        model.compile(lp.LazySGD(0.3), "mse")
        model.fit(normal(8, 6), normal(8, 2), verbose=0)
        return [not np.array_equal(a, b) for a, b in zip(before, floats(model), strict=True)]

    assert changed() == [False] * 6 + [True] * 2
    model.get_layer("base").trainable = True
    assert np.delete(changed(), 1).all()  # Normalization cancels the bias before it.


def test_regularizers_constraints_and_added_losses(engine):
    class Penalty(L.Dense):
        def call(self, x):
            self.add_loss(0.1 * keras.ops.mean(x**2))
            return super().call(x)

    first = L.Dense(
        5, kernel_regularizer="l2", activity_regularizer="l1", kernel_constraint="non_neg"
    )
    model = keras.Sequential([keras.Input((6,)), first, Penalty(2, bias_regularizer="l2")])
    converted = lp.quantize_model(model, lp.Precision(16, 16, 16), engine=engine)
    losses = []
    for m, optimizer in [(model, keras.optimizers.SGD(0.2)), (converted, lp.LazySGD(0.2))]:
        m.compile(optimizer, "mse")
        losses.append(m.fit(normal(8, 6), normal(8, 2), epochs=4, verbose=0).history["loss"])
    assert_close(losses[1], losses[0], 1e-3)
    assert_close(floats(converted), model.get_weights(), 1e-3)
    assert floats(converted)[0].min() == 0 and on_grid(floats(converted)[0], 16)


def test_overrides_by_name_glob_and_class(tmp_path):
    model, x = zoo.subclassed()
    four, six = lp.Precision(4, 4, 4), lp.Precision(6, 6, 6)
    overrides = {"step1": None, "step*": four, L.Dense: six}
    converted = lp.quantize_model(
        model, PAPER, overrides=overrides, classifier=None, engine="simulated"
    )
    converted.save(tmp_path / "m.keras")
    for m in (converted, keras.models.load_model(tmp_path / "m.keras")):
        rows = [r["weights"] for r in lp.summary(m).rows if r["type"] == "Dense"]
        assert rows == ["int6", "int4", "float32"]
        assert on_grid(m.block.steps[0].kernel.numpy(), 4)
        assert_same(m.block.steps[1].kernel.numpy(), model.block.steps[1].kernel.numpy())
        assert_same(m(x), converted(x))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"overrides": {"missing*": None}}, r"missing\*.*match no layer.*head"),
        ({"overrides": {L.LSTM: None}}, "LSTM.*match no layer"),
        ({"overrides": {"head": 8}}, "overrides.*must be a Precision"),
        ({"precision": 8}, "`precision` must be a Precision"),
        ({"engine": "gpu"}, "`engine` must be 'auto', 'integer' or 'simulated'"),
        ({"alpha": 1}, "`alpha` must lie"),
        ({"classifier": "missing"}, "`classifier` 'missing' matches no layer"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        lp.quantize_model(mlp(3), **options)


def test_unbuilt_and_converted_models_are_refused_with_advice():
    with pytest.raises(ValueError, match="not built.*keras.Input"):
        lp.quantize_model(keras.Sequential([L.Dense(2)]), PAPER, engine="simulated")
    for model in (mlp(3), zoo.subclassed()[0]):
        with pytest.raises(ValueError, match="already quantized.*dequantize_model"):
            lp.quantize_model(
                lp.quantize_model(model, PAPER, engine="simulated"), PAPER, engine="simulated"
            )


def test_failure_names_the_layer_and_leaves_the_model_alone():
    model, x = mlp(4, 3), normal(2, 6)
    model.get_layer("head").quantize("int8")
    weights, expected = model.get_weights(), model(x)
    with pytest.raises(ValueError, match="layer 'head'.*already quantized by Keras"):
        lp.quantize_model(model, PAPER, engine="integer")
    assert_same([model.get_weights(), model(x)], [weights, expected])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["ResNet50", "MobileNetV2", "EfficientNetB0", "InceptionV3", "ConvNeXtTiny"]
)
def test_keras_applications(name):
    size = 75 if name == "InceptionV3" else 32
    model = getattr(keras.applications, name)(
        weights=None, input_shape=(size, size, 3), classes=5, classifier_activation=None
    )
    x, y = normal(8, size, size, 3) * 50, np.arange(8) % 5
    for layer in model.layers:  # With its initial statistics, a deep model's output is all zero.
        if isinstance(layer, L.BatchNormalization):
            layer.momentum = 0.0
    model(x, training=True)
    assert_close(lp.quantize_model(model, FINE, engine="simulated")(x), model(x), 5e-3)
    for engine in ("simulated", "integer"):
        converted = lp.quantize_model(model, PAPER, engine=engine)
        kernel = next(v for v in converted.trainable_weights if v.ndim == 4)
        before = kernel.numpy()
        with tf.GradientTape() as tape:
            loss = keras.losses.sparse_categorical_crossentropy(
                y, converted(x, training=True), True
            )
        gradients = tape.gradient(loss, converted.trainable_weights)
        assert all(np.isfinite(g).all() for g in gradients)
        index = next(i for i, v in enumerate(converted.trainable_weights) if v is kernel)
        lp.LazySGD(0.1).apply([gradients[index]], [kernel])
        assert not np.array_equal(kernel.numpy(), before)
