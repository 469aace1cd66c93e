"""Layers without weights that a backend runs, so that they keep little for the backward pass.

They round no result. A new one is a file in this package, and a line in one of the two tables.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals, backend
from tf_lowprec.formats.precision import FLOAT32, Precision
from tf_lowprec.layers import hooks, record
from tf_lowprec.layers.fused import curved, dropout, pooling, relu
from tf_lowprec.layers.fused.sizes import is_worth_it, may_keep_bytes

# Elementwise functions, which an `Activation` layer or a converted layer may end in.
ACTIVATIONS = (relu.RELU, relu.RELU6, curved.GELU, curved.TANH_GELU, curved.SILU)
# What runs each class of layer. It returns `None` for settings that it does not cover.
LAYERS: dict[type, Callable[..., tf.Tensor | None]] = {
    keras.layers.Activation: lambda layer, x: (
        record.apart(activate, layer.activation, x) if activation_for(layer.activation, x) else None
    ),
    keras.layers.Dropout: dropout.run,
    keras.layers.ReLU: functools.partial(record.apart, relu.run),
    keras.layers.MaxPooling2D: functools.partial(record.apart, pooling.run),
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
