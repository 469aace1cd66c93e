"""The kinds of layer that the arithmetic tells apart."""

import keras

from tf_lowprec import _internals
from tf_lowprec.inspection import layouts, normalization, tree

DENSE = keras.layers.Dense, keras.layers.EinsumDense
DEPTHWISE, TRANSPOSED = layouts.DEPTHWISE, layouts.TRANSPOSED
CONVOLUTIONS = keras.layers.Conv1D, keras.layers.Conv2D, keras.layers.Conv3D
# Each of these is one product of its input with its kernel.
PRODUCTS = *DENSE, *CONVOLUTIONS, *DEPTHWISE, *TRANSPOSED
# A layer that overrides one of these computes something that the kernels do not know.
ARITHMETIC = ("call", "convolution_op", "kernel", "embeddings")


def is_stock(layer: keras.Layer, classes: tuple[type, ...]) -> bool:
    """Whether the layer's class computes as one of `classes` does."""
    return any(
        all(getattr(type(layer), name, None) is getattr(cls, name, None) for name in ARITHMETIC)
        for cls in classes
        if isinstance(layer, cls)
    )


def is_from_keras(layer: keras.Layer) -> bool:
    """Whether the layer runs only Keras's code, apart from what conversion has added."""
    is_wrapper = isinstance(layer, _internals.StandsForLayer)
    return is_wrapper or original_class(layer).__module__.startswith("keras.")


def original_class(layer: keras.Layer) -> type:
    """Returns the layer's class, without what conversion has mixed in."""
    return getattr(type(layer), "_original_class", type(layer))


def is_reversible(layer: keras.Layer) -> bool:
    """Whether the layer is a stock `ReversibleEmbedding`, of Keras or of an older keras-hub."""
    packages = ("keras.", "keras_hub.")
    classes = (c for c in type(layer).__mro__ if c.__module__.startswith(packages))
    return is_stock(layer, tuple(c for c in classes if c.__name__ == "ReversibleEmbedding"))


def is_known(layer: keras.Layer) -> bool:
    """Whether the layer is a stock product or lookup, whose `call` need not run."""
    return is_stock(layer, (*PRODUCTS, keras.layers.Embedding)) or is_reversible(layer)


def is_projected_attention(layer: keras.Layer) -> bool:
    return isinstance(layer, keras.layers.MultiHeadAttention | keras.layers.GroupQueryAttention)


def is_attention(layer: keras.Layer) -> bool:
    return is_projected_attention(layer) or isinstance(layer, keras.layers.Attention)


def is_loop(layer: keras.Layer) -> bool:
    """Whether the layer calls its sublayers once per time step."""
    return isinstance(layer, keras.layers.RNN | keras.layers.TimeDistributed)


def is_cell(layer: keras.Layer) -> bool:
    return hasattr(layer, "state_size") and not isinstance(layer, keras.layers.RNN)


def is_dense_like(layer: keras.Layer) -> bool:
    """Whether the layer multiplies by a kernel of its own, as Dense and convolutions do."""
    if is_cell(layer) or isinstance(layer, keras.layers.Embedding | keras.layers.PReLU):
        return False
    return not normalization.is_normalization(layer) and any(
        layouts.is_matrix(w) or "kernel" in w.name for w in _internals.own_weights(layer)
    )


def computes(layer: keras.Layer) -> bool:
    """Whether the layer itself does arithmetic that has to be rounded."""
    if _internals.is_preprocessing(layer):
        return False
    return (
        is_attention(layer) or normalization.is_stock(layer) or bool(_internals.own_weights(layer))
    )


def needs_wrapper(layer: keras.Layer) -> bool:
    """Whether the layer or one inside it computes, or may once it is built."""
    return any(
        computes(inner) or not (inner.built or _internals.is_preprocessing(inner))
        for inner in tree.layers_in(layer)
    )


def has_call(model: keras.Model) -> bool:
    """Whether the model has a `call` of its own. A GAN may have only a `train_step`."""
    return type(model).call is not keras.Model.call
