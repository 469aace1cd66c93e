"""What cannot behave as in Keras raises and names the way out. It gives no other number."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers as L
from keras import ops
from support import PAPER, assert_close, mlp, normal

import tf_lowprec as lp

OPERATIONS = {
    "square": ops.square,
    "abs": ops.abs,
    "sum": ops.sum,
    "mean": ops.mean,
    "max": ops.max,
    "std": ops.std,
    "norm": ops.norm,
    "tanh": ops.tanh,
    "cast": lambda w: ops.cast(w, "float32"),
    "times": lambda w: ops.multiply(w, 0.5),
    "power": lambda w: ops.power(w, 2),
    "matmul": lambda w: ops.matmul(ops.transpose(w), w),
    "einsum": lambda w: ops.einsum("ab,ab->", w, w),
    "flat": lambda w: ops.concatenate([ops.reshape(w, [-1])] * 2),
    "clip": lambda w: ops.clip(w, -0.1, 0.1),
    "zeros": lambda w: ops.zeros_like(w) + 0.5,
    "constraint": keras.constraints.MaxNorm(0.5),
    "global norm": lambda w: tf.linalg.global_norm([w]),
    "tf.cast": lambda w: tf.cast(w, tf.float32),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_on_a_listed_weight_means_its_value(name):
    model = lp.quantize_model(mlp(3), PAPER, engine="integer")
    right = OPERATIONS[name](lp.dequantize_model(model).trainable_weights[0])
    assert_close(OPERATIONS[name](model.trainable_weights[0]), right)
    assert_close(OPERATIONS[name](model.trainable_weights[0].value), right)


def test_keras_quantize_is_refused_and_changes_nothing(engine):
    model, x = lp.quantize_model(mlp(4, 3), engine=engine), normal(2, 6)
    before = model(x)
    for part in (model, model.layers[0].layer):
        with pytest.raises(ValueError, match="dequantize_model"):
            part.quantize("int8")
    assert_close(model(x), before, 0)


@pytest.mark.parametrize("flow", ["cond", "while"])
def test_a_gradient_out_of_the_users_control_flow_is_right_or_refused(flow, engine):
    source, x = mlp(6), tf.constant(normal(4, 6))

    @tf.function
    def gradients(model, flag):
        with tf.GradientTape() as tape:
            if flow == "cond":
                y = tf.cond(flag > 0, lambda: model(x), lambda: x)
            else:
                y = tf.while_loop(lambda i, _: i < flag, lambda i, y: (i + 1, model(y)), (0, x))[1]
            loss = tf.reduce_sum(y**2)
        return tape.gradient(loss, model.trainable_weights)

    model = lp.quantize_model(source, lp.Precision(16, 16, 16), engine=engine)
    if engine == "simulated":
        assert_close(gradients(model, tf.constant(2)), gradients(source, tf.constant(2)), 3e-3)
    else:
        with pytest.raises(ValueError, match="Move_the_control_flow_into_a_layer"):
            gradients(model, tf.constant(2))


class Scaled(L.Layer):
    """Looks its scale up by its own identity, which no copy has."""

    scales = {}

    def build(self, shape):
        self.scales[id(self)] = 2.0

    def call(self, x):
        return x * self.scales[id(self)]


class Borrows(L.Layer):
    lender = None

    def call(self, x):
        return x @ type(self).lender.kernel


class Untyped(L.Dense):
    def call(self, x):
        return tf.raw_ops.ReadVariableOp(resource=self.kernel.value.handle, dtype=x.dtype)[0] + x


def test_a_copy_that_fails_is_not_returned():
    model = keras.Sequential([keras.Input((2,)), L.Dense(2), Scaled()])
    with pytest.raises(ValueError, match="(?s)Cannot convert.*scaled"):
        lp.quantize_model(model, PAPER, engine="simulated")


def test_a_copy_that_reads_the_originals_weights_is_not_returned(monkeypatch):
    monkeypatch.setattr(Borrows, "lender", L.Dense(2, name="lender"))
    model = keras.Sequential([keras.Input((2,)), Borrows.lender, Borrows()])
    with pytest.raises(ValueError, match="reading .*lender/kernel from the original"):
        lp.quantize_model(model, PAPER, engine="simulated")


def test_a_layer_that_fails_once_it_is_rounded_is_named():
    model = keras.Sequential([keras.Input((2,)), Untyped(2, name="odd"), L.Dense(2)])
    x = normal(3, 2)
    with pytest.raises(ValueError, match=r"(?s)overrides=.*(odd|Untyped)"):
        lp.quantize_model(model, PAPER, classifier=None, dither=None, engine="simulated")
    assert_close(
        lp.quantize_model(model, PAPER, overrides={"odd": None}, engine="simulated")(x),
        model(x),
        0.05,
    )


def test_tensorboard_draws_the_weights(engine, tmp_path):
    model = lp.quantize_model(mlp(3), PAPER, engine=engine)
    model.compile(lp.LazySGD(0.0), "mse")
    board = keras.callbacks.TensorBoard(tmp_path, histogram_freq=1, write_graph=False)
    model.fit(normal(4, 6), normal(4, 3), verbose=0, callbacks=[board])
    (log,) = tmp_path.glob("train/events*")
    values = [
        v for event in tf.compat.v1.train.summary_iterator(str(log)) for v in event.summary.value
    ]
    drawn = next(tf.make_ndarray(v.tensor) for v in values if v.tag.endswith("kernel/histogram"))
    assert drawn[-1, 1] == pytest.approx(np.max(model.layers[0].kernel.numpy()))
