"""`recompute=True` runs the repeated blocks again, and gives the same gradients."""

import random

import keras
import numpy as np
import pytest
import tensorflow as tf

import tf_lowprec as lp
from tf_lowprec import _internals

RNG = np.random.default_rng(0)
IDS = RNG.integers(1, 50, size=(4, 12)) * (np.arange(12) < [[12], [9], [5], [12]])
Y = RNG.normal(size=(4, 12, 32)).astype("float32")


@keras.saving.register_keras_serializable("tests")
class Repeated(keras.Layer):
    supports_masking = True

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.attention = keras.layers.MultiHeadAttention(2, 16, dropout=0.2)
        self.norm, self.statistics = (
            keras.layers.LayerNormalization(),
            keras.layers.BatchNormalization(),
        )
        self.dense = keras.layers.Dense(
            32, "gelu", activity_regularizer=keras.regularizers.L2(1e-4)
        )
        self.dropout = keras.layers.Dropout(0.3)

    def call(self, x):
        x = keras.layers.add([x, self.attention(normal := self.norm(x), normal)])
        return x + self.extra(self.dropout(self.statistics(self.dense(x))))

    def extra(self, x):
        return x


class Noisy(Repeated):
    def extra(self, x):
        return x * tf.random.uniform(tf.shape(x))


class Skipping(Repeated):
    def extra(self, x):
        return x * random.random()


def converted(recompute, block=Repeated, precision=()):
    keras.utils.set_random_seed(0)
    ids = keras.Input((12,), dtype="int32")
    x = keras.layers.Embedding(50, 32, mask_zero=True)(ids)
    model = keras.Model(ids, block()(block()(x)))
    model = lp.quantize_model(model, *precision, recompute=recompute)
    model.compile(lp.LazySGD(0.1), "mse")
    return model


def gradients(model):
    with tf.GradientTape() as tape:
        loss = tf.reduce_sum(model(IDS, training=True) * Y) + sum(model.losses)
    return list(map(tf.convert_to_tensor, tape.gradient(loss, model.trainable_weights)))


@pytest.mark.filterwarnings("error:`recompute`")
@pytest.mark.parametrize(
    "precision", [(), [lp.Precision(8, 8, lp.DynamicFixedPoint(8, "stochastic"))]]
)
def test_gradients_seeds_and_statistics_are_the_same(precision):
    found, counts = [], []
    for recompute in (False, True):
        model = converted(recompute, precision=precision)
        for layer in model._flatten_layers():  # A second path would add to a rounded gradient.
            layer.activity_regularizer = None
        ops = []
        with _internals.on_each_op(lambda name, *_, ops=ops: ops.append(name)):
            found.append([*gradients(model), *model.non_trainable_variables])
        counts.append(ops.count("StatelessRandomGetKeyCounter"))
    assert counts[1] > counts[0] > 0
    for a, b in zip(*found, strict=True):
        np.testing.assert_array_equal(a, b)


def test_a_loss_from_inside_a_block_keeps_its_gradient():
    def of_that_loss(model):
        with tf.GradientTape() as tape:
            model(IDS, training=True)
            loss = model.losses[-1]
        return tf.convert_to_tensor(tape.gradient(loss, model.trainable_weights[0])).numpy()

    plain, recomputed = of_that_loss(converted(False)), of_that_loss(converted(True))
    assert np.linalg.norm(plain - recomputed) < 0.02 * np.linalg.norm(plain)


@pytest.mark.filterwarnings("error:`recompute`")
def test_fit_trains_alike_and_a_loaded_model_still_recomputes(tmp_path):
    models = [converted(False), converted(True)]
    models[1].save(tmp_path / "model.keras")
    models.append(keras.saving.load_model(tmp_path / "model.keras"))
    sizes = []
    for model in models:
        for layer in model._flatten_layers():
            layer.activity_regularizer = None
        graph = tf.function(model.train_step).get_concrete_function((IDS, Y)).graph
        sizes.append(
            sum(op.type == "StatelessRandomGetKeyCounter" for op in graph.get_operations())
        )
    assert 0 < sizes[0] < sizes[1] == sizes[2]
    for model in models[:2]:
        model.fit(IDS, Y, epochs=2, shuffle=False, verbose=0)
    for a, b in zip(models[0].get_weights(), models[1].get_weights(), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-6)


@pytest.mark.parametrize(("block", "cause"), [(Noisy, "RandomUniform"), (Skipping, "in Python")])
def test_a_block_that_would_not_repeat_is_left_out(block, cause):
    found = []
    for recompute in (False, True):
        model = converted(recompute, block)
        keras.utils.set_random_seed(1)
        with pytest.warns(match=cause) if recompute else np.errstate():
            found.append(gradients(model))
    for a, b in zip(*found, strict=True):
        np.testing.assert_array_equal(a, b)


def test_a_model_without_repeated_blocks_is_refused():
    model = keras.Sequential([keras.Input((4,)), keras.layers.Dense(4), keras.layers.Dense(4)])
    with pytest.raises(ValueError, match="no repeated blocks"):
        lp.quantize_model(model, recompute=True)
    with pytest.raises(ValueError, match="must be True or False"):
        lp.quantize_model(model, recompute="yes")
