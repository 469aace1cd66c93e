"""Which axes of a layer's tensors are rows and channels.

An exponent may vary along any axis that the layer's product does not sum over.
"""

import dataclasses

import keras

from tf_lowprec.formats.layout import Layout
from tf_lowprec.inspection import einsum

TRANSPOSED = (
    keras.layers.Conv1DTranspose,
    keras.layers.Conv2DTranspose,
    keras.layers.Conv3DTranspose,
)
DEPTHWISE = (keras.layers.DepthwiseConv1D, keras.layers.DepthwiseConv2D)


def is_matrix(weight: keras.Variable) -> bool:
    """Whether the weight is more than a vector, however that is shaped to broadcast."""
    return sum(size > 1 for size in weight.shape) > 1


def is_causal(layer: keras.Layer) -> bool:
    return getattr(layer, "padding", None) == "causal"


def of_weight(layer: keras.Layer, weight: keras.Variable) -> Layout:
    """Returns the layout of a layer's weight.

    Its channels are the layer's output channels, or an embedding's tokens. Its blocks run along the
    last of the other axes.
    """
    layout = _channels_of(layer, weight)
    others = tuple(axis for axis in range(weight.ndim) if axis not in layout.channels)
    return dataclasses.replace(layout, summed=others[-1:], is_stored=True)


def _channels_of(layer: keras.Layer, weight: keras.Variable) -> Layout:
    rank, name = weight.ndim, weight.name
    if isinstance(layer, keras.layers.EinsumDense) and name == "bias":
        return Layout(tuple(range(rank - 1)), tuple(range(rank)))
    if rank < 2:
        return Layout.vectors(rank)
    if isinstance(layer, keras.layers.EinsumDense) and name == "kernel":
        _, kernel, output = einsum.letters(layer.equation)
        return Layout.of_channels(rank, *(kernel.index(a) for a in output if a in kernel))
    if isinstance(layer, keras.layers.Embedding) and name in ("embeddings", "lora_embeddings_a"):
        return Layout(rows=(0,), channels=(0,))
    if isinstance(layer, DEPTHWISE) or name == "depthwise_kernel":
        return Layout.of_channels(rank, -2, -1)
    return Layout.of_channels(rank, -2 if isinstance(layer, TRANSPOSED) else -1)


def of_activation(layer: keras.Layer, rank: int | None, *, output: bool) -> Layout | None:
    """Returns the layout of a layer's input, or of its output and the output's gradient.

    No row spans two samples. A convolution's row is a whole sample, but a causal one's is a step:
    otherwise later steps would change how earlier ones are rounded.
    """
    if not rank:
        return None
    if rank == 1:
        return Layout(rows=(0,), channels=())
    if hasattr(layer, "kernel_size") and rank > 2:
        first = getattr(layer, "data_format", None) == "channels_first"
        layout = Layout.of_channels(rank, 1 if first else -1)
        return layout if is_causal(layer) else dataclasses.replace(layout, rows=(0,))
    if type(layer).call is keras.layers.EinsumDense.call:
        inputs, _, outputs = einsum.letters(layer.equation, rank, of_output=output)
        own, other = (outputs, inputs) if output else (inputs, outputs)
        return Layout.of_channels(rank, *(i for i, a in enumerate(own) if a not in other))
    return Layout.vectors(rank)
