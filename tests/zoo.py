"""Small models of each kind that users bring. Each maker returns a built model and a batch."""

import keras
import numpy as np
import tensorflow as tf
from keras import layers as L
from keras import ops
from support import integers, normal

register = keras.saving.register_keras_serializable("tests")


@register
class Block(L.Layer):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.steps = [L.Dense(4, "relu", name=f"step{i}") for i in range(2)]

    def call(self, x):
        for step in self.steps:
            x = x + step(x)
        return x


@register
class Subclassed(keras.Model):
    def __init__(self, classes=3, **kwargs):
        super().__init__(**kwargs)
        self.head = L.Dense(classes, name="head")  # Made first, called last.
        self.block = Block()

    def call(self, x):
        return self.head(self.block(x))


@register
class Tied(keras.Model):
    """Its output layer is its embedding table, read from outside the Embedding."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.embedding, self.mix = L.Embedding(300, 4), L.Dense(4)

    def call(self, ids):
        return ops.matmul(self.mix(self.embedding(ids)), ops.transpose(self.embedding.embeddings))


@register
class OwnWeights(L.Layer):
    """Looks up a table of its own, by ids that arrive as floats."""

    def build(self, shape):
        self.table = self.add_weight(shape=(1000, 4), name="table")

    def call(self, ids):
        return ops.take(self.table, ops.cast(ids, "int32"), axis=0)


@register
class Decoder(L.Layer):
    """Multiplies by the transposed kernel of a layer that is also in the graph."""

    def __init__(self, encoder, **kwargs):
        super().__init__(**kwargs)
        self.encoder = (
            keras.saving.deserialize_keras_object(encoder) if isinstance(encoder, dict) else encoder
        )

    def call(self, x):
        return ops.matmul(x, ops.transpose(self.encoder.kernel))

    def get_config(self):
        return {
            **super().get_config(),
            "encoder": keras.saving.serialize_keras_object(self.encoder),
        }


@register
class BuildsItsGraph(keras.Model):
    def __init__(self, width, name=None):
        x = keras.Input((4,))
        super().__init__(x, L.Dense(width)(x), name=name)
        self.width = width

    def get_config(self):
        return {"width": self.width, "name": self.name}


class Own(L.Layer):
    def __init__(self, function, shape):
        super().__init__()
        self.function, self.w = function, self.add_weight(shape=shape, initializer="random_normal")

    def call(self, x, other=None):
        return self.function(x, self.w, *[other] * (other is not None))


def built(model, x):
    model(x)
    return model, x


def nested():
    x = keras.Input((4,))
    inner = keras.Sequential([L.Dense(5, "relu"), L.Dense(3)])
    return keras.Model(x, L.Dense(2)(inner(Block()(x)))), normal(3, 4)


def subclassed():
    return built(Subclassed(), normal(3, 4))


def shared():
    x, dense = keras.Input((4,)), L.Dense(4, "relu")
    return keras.Model(x, dense(dense(x))), normal(3, 4)


def autoencoder():
    x, encoder = keras.Input((4,)), L.Dense(3)
    return keras.Model(x, Decoder(encoder)(encoder(x))), normal(3, 4)


def two_heads(classes=3):
    ids, extra = keras.Input((None,), dtype="int32", name="ids"), keras.Input((2,), name="extra")
    words = L.GlobalAveragePooling1D()(L.Embedding(20, 4)(ids))
    joined = L.Concatenate(name="joined")([words, extra])
    outputs = {
        "kind": L.Dense(classes, "softmax", name="kind")(joined),
        "amount": L.Dense(1, name="amount")(joined),
    }
    return keras.Model({"ids": ids, "extra": extra}, outputs), {
        "ids": integers(20, 3, 5),
        "extra": normal(3, 2),
    }


def recurrent():
    ids = keras.Input((None,), dtype="int32")
    h = L.Bidirectional(L.LSTM(3, return_sequences=True))(L.Embedding(5, 4, mask_zero=True)(ids))
    x = np.int32([[1, 2, 3, 4], [4, 2, 0, 0], [3, 0, 0, 0]])
    return keras.Model(ids, L.TimeDistributed(L.Dense(2))(h)), x


def operations():
    x = keras.Input((6,))
    h = L.Lambda(lambda t: t * 2)(ops.tanh(L.Dense(6)(x)[:, 1:5]) + 0.5)
    return keras.Model(x, L.Dense(2)(h + normal(4))), normal(3, 6)


def attention():
    x = keras.Input((None, 4))
    h = L.MultiHeadAttention(2, 3)(query=x, value=x, use_causal_mask=True)
    return keras.Model(x, L.Dense(2)(L.LayerNormalization()(x + h))), normal(3, 5, 4)


def convolutional():
    layers = [L.Conv2D(4, 3), L.BatchNormalization(), L.ReLU(), L.Conv2D(4, 2, groups=2)]
    head = [L.Flatten(), L.Dropout(0.3), L.Dense(3)]
    return keras.Sequential([keras.Input((6, 6, 2)), *layers, *head]), normal(3, 6, 6, 2)


class FixedPositions(L.Layer):
    """Keeps its ids as a tensor, as keras-hub's ViT does. A trace captures so large a one."""

    def build(self, shape):
        with tf.init_scope():
            self.ids = tf.range(shape[1])[None]
        self.table = L.Embedding(*shape[1:], name="positions")
        self.table.build(None)

    def call(self, x):
        return x + self.table(self.ids)


def with_fixed_positions():
    front = L.Dense(4, "tanh")
    return keras.Sequential([keras.Input((200, 3)), front, FixedPositions()]), normal(2, 200, 3)


MODELS = {
    **{f.__name__: f for f in (nested, subclassed, shared, two_heads, recurrent)},
    **{f.__name__: f for f in (operations, attention, convolutional, autoencoder)},
    "tied": lambda: built(Tied(), integers(300, 3, 5)),
    "own_weights": lambda: built(
        keras.Sequential([keras.Input((5,)), OwnWeights(), L.Dense(2)]),
        integers(1000, 3, 5).astype("float32"),
    ),
    "builds_its_graph": lambda: (BuildsItsGraph(3), normal(3, 4)),
}
