"""The table of the functions and layers that a backend runs. They round no result.

Each keeps little for the backward pass: ReLU a bit for each value, GELU and SiLU a byte, and max
pooling the place that each window chose.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec import _internals, backend
from tf_lowprec.formats.precision import FLOAT32, Precision
from tf_lowprec.layers import hooks
from tf_lowprec.layers.fusion import dropout, record
from tf_lowprec.layers.fusion.sizes import is_worth_it, may_keep_bytes

erf = np.vectorize(math.erf)


def sigmoid(x: np.ndarray) -> np.ndarray:
    return (1 + np.tanh(x / 2)) / 2


_tanh_gelu = functools.partial(keras.activations.gelu, approximate=True)
RELU = backend.Activation(keras.activations.relu, "relu", 1, math.inf)
RELU6 = backend.Activation(keras.activations.relu6, "relu6", 1, 6.0)
GELU = backend.Activation(keras.activations.gelu, "gelu", 8, step=1 / 24)
TANH_GELU = backend.Activation(_tanh_gelu, "tanh_gelu", 8, step=1 / 24)
SILU = backend.Activation(keras.activations.silu, "silu", 8, step=1 / 12)
# The elementwise functions. One with a formula is also recognized where it is spelled out in ops.
ACTIVATIONS: dict[backend.Activation, Callable[[np.ndarray], np.ndarray] | None] = {
    RELU: None,
    RELU6: None,
    GELU: lambda x: x * (1 + erf(x / math.sqrt(2))) / 2,
    TANH_GELU: lambda x: x * sigmoid(math.sqrt(8 / math.pi) * (x + 0.044715 * x**3)),
    SILU: lambda x: x * sigmoid(x),
}


def _relu(layer: keras.layers.ReLU, x: tf.Tensor) -> tf.Tensor | None:
    """Runs a ReLU layer. At any cap but 6, Keras passes the gradient at the cap itself."""
    if layer.negative_slope or layer.threshold or layer.max_value not in (None, 6):
        return None
    return backend.current().activate(RELU6 if layer.max_value else RELU, x)


def _max_pool(layer: keras.layers.MaxPooling2D, x: tf.Tensor) -> tf.Tensor | None:
    if layer.data_format != "channels_last":
        return None
    size = layer.compute_output_shape(tuple(x.shape))[1:-1]
    window = backend.Window(layer.strides, (1, 1), layer.padding, size)
    return backend.current().max_pool(x, layer.pool_size, window)


# What runs each class of layer. It returns `None` for settings that it does not cover.
LAYERS: dict[type, Callable[..., tf.Tensor | None]] = {
    keras.layers.Activation: lambda layer, x: (
        record.apart(activate, layer.activation, x) if activation_for(layer.activation, x) else None
    ),
    keras.layers.Dropout: dropout.run,
    keras.layers.ReLU: functools.partial(record.apart, _relu),
    keras.layers.MaxPooling2D: functools.partial(record.apart, _max_pool),
}


def activation_for(
    function: Any, x: tf.Tensor, precision: Precision = FLOAT32
) -> backend.Activation | None:
    """Finds the Keras activation function in the table, if it may be fused in a training step."""
    known = next((known for known in ACTIVATIONS if known.function is function), None)
    if known is None or known.step is None:
        return known
    return known if may_keep_bytes(precision) and is_worth_it(x) else None


def activate(function: Any, x: tf.Tensor, precision: Precision = FLOAT32) -> tf.Tensor:
    """Applies any Keras activation function, or `None`. A backend runs those in the table.

    Without a tape a curved one stays Keras's own, so that inference has the bits of an export.
    """
    known = activation_for(function, x, precision)
    if known and (known.step is None or _internals.is_recording()):
        return backend.current().activate(known, x)
    return x if function is None else function(x)


@tf.autograph.experimental.do_not_convert
def run(own_call: Any, inputs: Any, *args: Any, **kwargs: Any) -> Any:
    """Stands in for `own_call`, the `call` method of a layer in `LAYERS`."""
    layer = own_call.__self__
    y = LAYERS[type(layer)](layer, inputs, *args, **kwargs) if is_worth_it(inputs) else None
    return own_call(inputs, *args, **kwargs) if y is None else y


def hook(layers: Iterable[keras.Layer]) -> None:
    """Puts `run` into the layers of a graph, where a layer without weights has no quantizer."""
    for layer in layers:
        if type(layer) in LAYERS and "call" not in vars(layer):
            hooks.replace(layer, "call", run)
