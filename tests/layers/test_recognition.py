"""Attention, activations, gates and normalization in code that the package did not write."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers as L
from keras import ops
from support import assert_same, forward_backward, integers, live_ops, normal, ops_run

import tf_lowprec as lp
from tf_lowprec.layers.fusion import record
from tf_lowprec.layers.fusion.rotary import rotation

pytestmark = pytest.mark.native

RECIPE = lp.Precision.with_outliers()
LENGTH, WIDTH = 16, 64
X, CAUSAL = normal(3, LENGTH, WIDTH), np.tri(LENGTH, dtype=bool)


class Around(L.Layer):
    """Gives three projections and two parameters to a function, and projects its result."""

    def __init__(self, function, **kwargs):
        super().__init__(**kwargs)
        self.function, self.dropout = function, L.Dropout(0.25, seed=1)
        self.before, self.after = [L.Dense(WIDTH) for _ in range(3)], L.Dense(8)

    def build(self, shape):
        self.vector = self.add_weight((WIDTH,), keras.initializers.RandomNormal(1, 0.3))
        self.table = self.add_weight((4, LENGTH, LENGTH), keras.initializers.RandomNormal(0, 1))

    def call(self, x, training=None):
        y = self.function(self, *(dense(x) for dense in self.before))
        return self.after(ops.reshape(y, (-1, LENGTH, WIDTH)))


def model_of(function):
    return keras.Sequential([keras.Input((LENGTH, WIDTH)), Around(function)])


def heads(*tensors):
    return [ops.reshape(x, (-1, LENGTH, 4, WIDTH // 4)) for x in tensors]


def by_einsum(between):
    def attention(layer, *operands):
        q, k, v = heads(*operands)
        return ops.einsum("bhqk,bkhd->bqhd", between(layer, ops.einsum("bqhd,bkhd->bhqk", q, k)), v)

    return attention


def by_matmul(_, *operands):
    q, k, v = (tf.transpose(x, [0, 2, 1, 3]) for x in heads(*operands))
    return tf.transpose(tf.nn.softmax(tf.matmul(q, k, transpose_b=True) / 4) @ v, [0, 2, 1, 3])


def grouped(einsum, _, *operands):
    q, k, v = heads(*operands)
    q = tf.reshape(q, (-1, LENGTH, 2, 2, WIDTH // 4))
    weights = tf.nn.softmax(einsum("btkgh,bskh->bkgts", q, k[:, :, :2]) / 4)
    return einsum("bkgts,bskh->btkgh", weights, v[:, :, :2])


def repeated(_, *operands):
    q, *shared = heads(*operands)
    return ops.dot_product_attention(q, *(ops.repeat(x[:, :, :2], 2, 2) for x in shared))


def rotary(join, x, sines=None, order=1, axis=-1):
    (x,), angles = heads(x), tf.constant(normal(LENGTH, 1, WIDTH // 4, seed=2))
    first, second = ops.split(x, 2, axis)[::order]
    sines = ops.sin(angles) if sines is None else sines
    return x * ops.cos(angles) + sines * join([-second, first], ops.shape(x))


def stacked(axis):
    return lambda halves, shape: ops.reshape(ops.stack(halves, axis), shape)


def layer_norm(layer, x, *_):
    mean, variance = ops.moments(x, -1, keepdims=True)
    return (x - mean) * ops.rsqrt(variance + 1e-5) * layer.vector


def rms_norm(layer, x, *_):
    return x / ops.sqrt(ops.mean(x**2, -1, keepdims=True) + 1e-6) * layer.vector


@tf.custom_gradient
def reversing(x):
    return tf.identity(x), lambda dy: -dy


KNOWN = {
    "matmul": (by_matmul, "Attention"),
    "grouped": (lambda *x: grouped(tf.einsum, *x), "Attention"),
    "grouped by keras": (lambda *x: grouped(ops.einsum, *x), "Attention"),
    "repeated": (repeated, "Attention"),
    "keras": (lambda _, *x: ops.dot_product_attention(*heads(*x), is_causal=True), "Attention"),
    "one head": (lambda _, q, k, v: ops.softmax(q @ ops.swapaxes(k, 1, 2) / 8) @ v, "Attention"),
    "learned bias": (by_einsum(lambda layer, s: ops.softmax(s / 4 + layer.table)), "Attention"),
    "capped": (by_einsum(lambda _, s: ops.softmax(3 * ops.tanh(s / 9))), "Attention"),
    "masked, with dropout": (
        by_einsum(lambda layer, s: layer.dropout(ops.softmax(ops.where(CAUSAL, s / 4, -1e9)))),
        "Attention",
    ),
    "tanh gelu": (lambda _, x, *__: ops.gelu(x, approximate=True), "Activation"),
    "silu": (lambda _, x, *__: x * ops.sigmoid(x), "Activation"),
    "swiglu": (lambda _, x, y, __: ops.silu(x) * y, "Gate"),
    "geglu": (lambda _, x, y, __: y * ops.gelu(x, approximate=False), "Gate"),
    "layer norm": (layer_norm, "LayerNorm"),
    "rms norm": (rms_norm, "LayerNorm"),
}
# Each of these is one step away from a known computation, in its values or in its gradient.
OTHERS = {
    "softmax over queries": by_einsum(lambda _, s: ops.softmax(s / 4, 2)),
    "learned scale": by_einsum(lambda layer, s: ops.softmax(s * layer.vector[0] / 4)),
    "sigmoid weights": by_einsum(lambda _, s: ops.sigmoid(s / 4)),
    "reversed scores": by_einsum(lambda _, s: ops.softmax(reversing(s / 4))),
    "fixed weights": by_einsum(lambda _, s: ops.stop_gradient(ops.softmax(s / 4))),
    "quick gelu": lambda _, x, *__: x * ops.sigmoid(1.702 * x),
    "fixed gate": lambda _, x, *__: x * ops.stop_gradient(ops.sigmoid(x)),
    "reversed gate": lambda _, x, *__: x * reversing(ops.sigmoid(x)),
    "norm over positions": lambda _, x, *__: x * ops.rsqrt(ops.mean(x * x, 1, keepdims=True)),
    "epsilon outside": lambda _, x, *__: x / (ops.sqrt(ops.mean(x * x, -1, keepdims=True)) + 0.1),
    "interleaved rotary": lambda _, x, *__: rotary(stacked(-1), x),
    "rotary in place": lambda _, x, *__: rotary(stacked(-2), x, order=-1),
    "rotary over heads": lambda _, x, *__: rotary(stacked(-2), x, axis=2),
    "learned rotary": lambda layer, x, *_: rotary(stacked(-2), x, layer.vector[: WIDTH // 4]),
    "fixed norm": lambda _, x, *__: (
        x * ops.stop_gradient(ops.rsqrt(ops.mean(x * x, -1, keepdims=True)))
    ),
}
FUSED = {f"Lowprec{name}" for _, name in KNOWN.values()} | {"LowprecRotate"}


def assert_near_float(found, right, most=0.06):
    """The keys' bias has no true gradient, so errors are judged against the largest norms too."""
    for own, wanted in zip(found, right, strict=True):
        assert [x is None for x in own] == [x is None for x in wanted]
        pairs = [(a, b) for a, b in zip(own, wanted, strict=True) if b is not None]
        floor = 0.1 * max(np.linalg.norm(b) for _, b in pairs)
        for a, b in pairs:
            assert np.linalg.norm(np.asarray(a) - b) < most * max(np.linalg.norm(b), floor)


def compared(source, precision=RECIPE, engine="integer"):
    """Checks a converted model against float. Returns the ops that a traced step of it runs."""
    model = lp.quantize_model(source, precision, engine=engine)
    right = forward_backward(source, X, training=True)
    ran, found = live_ops(lambda: forward_backward(model, X, training=True))
    assert_near_float(found, right, 0.06 if precision is RECIPE else 0.12)
    return ran


@pytest.mark.parametrize("name", KNOWN)
def test_a_known_computation_runs_as_one_op(name):
    function, op = KNOWN[name]
    ran = compared(model_of(function))
    assert ran & FUSED == {f"Lowprec{op}"} and f"Lowprec{op}Gradient" in ran
    assert not ran & {"Softmax", "Einsum", "BatchMatMulV2", "MatMul", "Sigmoid", "Tanh", "Mean"}


@pytest.mark.parametrize("join", [stacked(-2), lambda halves, _: ops.concatenate(halves, -1)])
def test_a_rotary_embedding_runs_as_one_op(join):
    ran = compared(model_of(lambda _, x, *__: rotary(join, x)))
    assert ran & FUSED == {"LowprecRotate"} and not ran & {"Neg", "Split"}


def test_rotary_tables_may_have_more_samples_than_the_input():
    def turned(x, sines):
        first, second = tf.split(x, 2, -1)
        return x * (1 - sines) + tf.concat([-second, first], -1) * sines

    def fused(both):
        with tf.GradientTape():
            return record.run([rotation], turned, both[0], tf.cast(both[1], "float32"))

    given = [normal(1, 16, 4, 16), integers(5, 3, 16, 1, 16).astype("int32")]
    specs = [tf.TensorSpec([None, *x.shape[1:]], x.dtype) for x in given]
    ran, found = live_ops(fused, given, specs)
    assert "LowprecRotate" in ran
    assert_same(found, turned(given[0], np.float32(given[1])))


@pytest.mark.slow
def test_keys_and_values_are_read_before_they_are_repeated():
    assert "Tile" not in compared(model_of(repeated))


@pytest.mark.parametrize(
    "spread",
    [lambda x: tf.tile(x[:, :, :2], [1, 1, 2, 1]), lambda x: ops.repeat(x[:, :, :1], 4, 2)]
    + [lambda x: ops.repeat(x[:, ::2], 2, 1)],
    ids=["in turn", "fewer", "positions"],
)
def test_values_that_are_repeated_in_another_way_stay_so(spread):
    def attention(_, *operands):
        q, k, v = heads(*operands)
        return ops.dot_product_attention(q, ops.repeat(k[:, :, :2], 2, 2), spread(v))

    assert compared(model_of(attention)) >= {"LowprecAttention", "Tile"}


@pytest.mark.parametrize("name", OTHERS)
def test_any_other_stays_as_it_is_written(name):
    assert not compared(model_of(OTHERS[name])) & FUSED


@pytest.mark.slow
@pytest.mark.parametrize("name", ["keras", "repeated", "learned bias", "swiglu", "layer norm"])
def test_an_eager_call_gives_what_a_graph_does(name):
    model = lp.quantize_model(model_of(KNOWN[name][0]), RECIPE, engine="integer")
    with ops_run() as ran:
        eager = forward_backward(model, X)
    assert f"Lowprec{KNOWN[name][1]}Gradient" in ran
    assert_same(
        *(
            [x for x in keras.tree.flatten(results) if x is not None]
            for results in (eager, tf.function(lambda: forward_backward(model, X))())
        )
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "precision", [lp.Precision(), lp.Precision.per_channel()], ids=["tensor", "row"]
)
def test_recipes_without_outliers_fuse_too(precision, engine):
    both = model_of(
        lambda layer, *x: rms_norm(layer, ops.reshape(by_matmul(layer, *x), (-1, LENGTH, WIDTH)))
    )
    assert compared(both, precision, engine) & FUSED == {"LowprecAttention", "LowprecLayerNorm"}


def test_the_ops_between_the_layers_of_a_graph():
    x = keras.Input((LENGTH, WIDTH))
    y = ops.dot_product_attention(*heads(*(L.Dense(WIDTH)(x) for _ in range(3))))
    y = L.LayerNormalization()(L.Dense(WIDTH)(ops.reshape(y, (-1, LENGTH, WIDTH))))
    y = L.Multiply()([L.Activation("silu")(L.Dense(WIDTH)(y)), L.Dense(WIDTH)(y)])
    ran = compared(keras.Model(x, L.Dense(8)(y)))
    assert ran >= {"LowprecAttention", "LowprecLayerNorm", "LowprecGate"}
    assert not ran & {"Softmax", "Einsum", "Sigmoid", "Mean"}


@pytest.mark.slow
def test_a_layer_that_is_left_in_float_keeps_its_attention():
    source = model_of(by_matmul)
    model = lp.quantize_model(
        source, RECIPE, overrides={source.layers[0].name: None}, engine="simulated"
    )
    assert_same(model(X), source(X))


@pytest.mark.slow
def test_weights_that_are_also_returned_stay_right():
    class Showing(Around):
        def call(self, x):
            q, k, v = (dense(x) for dense in self.before)
            weights = ops.softmax(ops.einsum("bqd,bkd->bqk", q, k) / 8)
            return self.after(weights @ v), weights

    x = keras.Input((LENGTH, WIDTH))
    assert "LowprecAttention" in compared(keras.Model(x, Showing(None)(x)))


@pytest.mark.slow
def test_second_derivatives_are_near_those_of_float():
    def penalty(model):
        x = tf.constant(X)
        with tf.GradientTape() as outer:
            with tf.GradientTape() as inner:
                inner.watch(x)
                y = tf.reduce_sum(model(x) ** 2)
            size = tf.reduce_sum(inner.gradient(y, x) ** 2)
        return outer.gradient(size, model.trainable_weights)

    def block(layer, q, k, v):
        return layer_norm(
            layer, ops.reshape(by_matmul(layer, q, k, v), (-1, LENGTH, WIDTH)) + ops.silu(q) * v
        )

    source = model_of(block)
    with ops_run() as ran:
        found = penalty(lp.quantize_model(source, RECIPE, engine="integer"))
    assert ran >= {"LowprecAttention", "LowprecGate", "LowprecLayerNorm"}
    assert_near_float([found], [penalty(source)], 0.1)


@pytest.mark.parametrize("loss", [{"from_logits": True}, {"from_logits": True, "ignore_class": 3}])
def test_the_loss_over_many_classes_is_fused(loss):
    source = keras.Sequential([keras.Input((5, 8)), L.Dense(1500)])
    x, y, weights = normal(4, 5, 8), integers(7, 4, 5), np.abs(normal(4, 5))
    model, own = (
        lp.quantize_model(source, RECIPE, engine="simulated"),
        keras.losses.SparseCategoricalCrossentropy(**loss),
    )
    model.compile(lp.LazySGD(0.1), own)
    right = float(own(y, model(x), weights))
    with ops_run() as ran:
        assert model.train_on_batch(x, y, weights) == pytest.approx(right, rel=1e-5)
    assert "LowprecCrossEntropyGradient" in ran
    assert own(y, model(x), weights) < right


def test_accuracy_reads_the_logits_once():
    model = lp.quantize_model(
        keras.Sequential([keras.Input((8,)), L.Dense(30)]), RECIPE, engine="simulated"
    )
    model.compile(lp.LazySGD(), "sparse_categorical_crossentropy", metrics=["accuracy"])
    x = normal(40, 8)
    y = np.where(np.arange(40) % 4, np.argmax(model(x), 1), np.argmin(model(x), 1))
    model.test_on_batch(x, y)
    model.reset_metrics()
    step = tf.function(lambda: model.compute_metrics(x, tf.constant(y), model(x)))
    searches = [
        op for op in step.get_concrete_function().graph.get_operations() if op.type == "ArgMax"
    ]
    (used,) = [op for op in searches if op.outputs[0].consumers()]
    assert used.inputs[0].op.type != "SelectV2" and step()["accuracy"] == 0.75
