"""The models in `fixtures/`. They use nothing that the release which saved them lacked."""

import keras
import numpy as np
from keras import layers as L
from keras import ops
from support import integers, normal
from zoo import register

import tf_lowprec as lp


@register
class RootMeanSquare(L.Layer):
    """Somebody's own normalization, with nothing in its name to say so."""

    def build(self, shape):
        self.scale = self.add_weight(shape=shape[-1:], initializer="random_normal", name="scale")

    def call(self, x):
        return x * ops.rsqrt(ops.mean(x * x, -1, keepdims=True) + 1e-6) * (1 + self.scale)


@register
class LanguageModel(keras.Model):
    """A tied head, behind a Dense layer that is wide enough to pass for a classifier."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.tokens, self.norm = L.Embedding(100, 66, name="tokens"), RootMeanSquare()
        self.narrow, self.wide = L.Dense(2, name="narrow"), L.Dense(66, name="wide")

    def call(self, ids):
        h = self.wide(self.narrow(self.norm(self.tokens(ids))))
        return ops.matmul(h, ops.transpose(self.tokens.embeddings))


@register
class WrapsItself(keras.Model):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.body = lp.QuantizeWrapper(keras.Sequential(detector_layers()), engine="integer")

    def call(self, x):
        return self.body(x)


def detector_layers():
    body = [L.Conv1D(4, 2), L.BatchNormalization(), L.ReLU(), RootMeanSquare()]
    return [*body, L.Flatten(), L.Dense(1, "sigmoid")]


def detector():
    return keras.Sequential([keras.Input((4, 3)), *detector_layers()])


def language_model():
    model = LanguageModel()
    model(IDS)
    return model


def compiled(model, optimizer):
    is_text = isinstance(model, LanguageModel)
    logits = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(optimizer, logits if is_text else "binary_crossentropy")
    return model


def batch(model):
    is_text = isinstance(model, LanguageModel) or hasattr(model.layers[0], "embeddings")
    return (IDS, NEXT) if is_text else (SIGNALS, EVENTS)


IDS, NEXT = integers(100, 2, 3), integers(100, 2, 3, seed=1)
SIGNALS, EVENTS = normal(8, 4, 3), integers(2, 8, 1).astype("float32")
# By file name: the float model, the options of `quantize_model`, and the optimizer.
WEIGHT_FILES = {
    "tied": (language_model, {"engine": "integer"}, lambda: lp.LazySGD(0.1, 0.9)),
    "tied_18_bits": (language_model, {"engine": "integer", "alpha": 0.001}, lp.LazySGD),
    "normalized": (detector, {"engine": "simulated"}, lambda: lp.LazyAdam(0.01)),
}
OPTIMIZERS = {
    "lazy": lambda: lp.Lazy(keras.optimizers.RMSprop(0.01)),
    "compact": lambda: lp.LazyAdam.compact(0.01, amsgrad=True, sparse_updates=True),
}


def adaptable():
    """One layer of each kind that has LoRA."""
    body = [L.Embedding(20, 6), L.Conv1D(5, 2), L.EinsumDense("abc,cde->abde", (2, 2, 3))]
    return keras.Sequential([keras.Input((3,), dtype="int32"), *body, L.Flatten(), L.Dense(4)])


def with_adapters(model, rank=2, alpha=None, size=0.2):
    """`model`, with LoRA enabled wherever it can be, and adapters that are not zero."""
    for i, layer in enumerate(x for x in model.layers if hasattr(x, "enable_lora")):
        layer.enable_lora(rank, alpha)
        layer.weights[-1].assign(size * normal(*layer.weights[-1].shape, seed=i))
    return model


def sequence_model():
    """Its head has enough classes for the class-count rule to widen it per tensor."""
    layers = [L.Embedding(100, 5), L.LSTM(4, return_sequences=True), L.Dense(100)]
    return keras.Sequential([keras.Input((3,), dtype="int32"), *layers])


def sensitive_model():
    """Its second layer takes the small difference of two nearly equal channels."""
    layers = [L.Embedding(100, 16), L.Dense(2, use_bias=False), L.Dense(100, use_bias=False)]
    model = keras.Sequential([keras.Input((3,), dtype="int32"), *layers])
    kernel = normal(16, 1) + normal(16, 2, seed=1) / 30
    model.set_weights([normal(100, 16), kernel, np.float32([[1], [-1]]) * normal(1, 100)])
    return model


# By file name: the float model, and the optimizer. Each was converted by the bare call of its day.
BARE_CALLS = {
    "graph": (sequence_model, lambda: lp.LazyAdam(0.01)),
    "subclassed": (language_model, lambda: lp.LazyAdam.compact(0.01)),
    "named_adam": (sequence_model, lambda: "adam"),
    "stock_sgd": (sequence_model, lambda: keras.optimizers.SGD(0.1, 0.9)),
    "sensitive": (sensitive_model, lambda: lp.LazySGD(0.01, 0.9)),
}


@register
class Towers(keras.Model):
    """A graph with its own config, as keras-hub's are, that lists its layers tower by tower."""

    def __init__(self, width=3, **kwargs):
        self.left, self.right = ([L.Dense(n, "tanh"), L.Dense(3, "tanh")] for n in (3, width))
        self.head = L.Dense(1, "sigmoid")
        x = keras.Input((4, 3))
        both = [second(first(x)) for first, second in (self.left, self.right)]
        super().__init__(x, self.head(L.Flatten()(both[0] * both[1])), **kwargs)

    def get_config(self):
        return {"name": self.name, "width": self.right[0].units}

    @classmethod
    def from_config(cls, config):
        return cls(**config)


# By file name: the width of a tower, the engine and the optimizer. With a width of 3 no shape tells
# the towers apart.
TOWERS = {
    "lazy": (3, "integer", lambda: lp.LazyAdam(0.01)),
    "stock": (5, "simulated", lambda: keras.optimizers.SGD(0.1, 0.9)),
    "named": (5, "simulated", lambda: "adam"),
}


def towers(name):
    width, engine, optimizer = TOWERS[name]
    return compiled(lp.quantize_model(Towers(width), lp.Precision(), engine=engine), optimizer())


def with_wide_weights():
    """Compact Adam kept an accumulator for such weights too."""
    model = keras.Sequential([keras.Input((4, 3)), L.Flatten(), L.Dense(5, "tanh"), L.Dense(1)])
    model = lp.quantize_model(model, lp.Precision(16, 8, 8), engine="integer")
    model.compile(lp.LazyAdam.compact(0.01), "mse")
    return model
