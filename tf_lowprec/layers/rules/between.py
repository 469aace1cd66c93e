"""Batch normalization, ReLU and max pooling on the native ops. They round nothing."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import keras
import tensorflow as tf

from tf_lowprec.kernels import between
from tf_lowprec.layers import hooks
from tf_lowprec.layers.call import Call
from tf_lowprec.layers.rules.rule import Rule
from tf_lowprec.native import library

if TYPE_CHECKING:
    from tf_lowprec.layers.site import Site

# With fewer values in a sample there is little to gain, and the layer keeps Keras's own bits.
_LEAST_SIZE = 1024
_MOST_TAPS = 256  # Of a pooling window. The chosen one is kept in a byte.


def _is_large(shape: tf.TensorShape) -> bool:
    return math.prod(n or _LEAST_SIZE for n in shape[1:]) >= _LEAST_SIZE


def _is_worth_it(x: Any) -> bool:
    if not isinstance(x, tf.Tensor) or x.dtype != tf.float32 or not x.shape.rank:
        return False
    return _is_large(x.shape) and library.is_wanted()


def _takes_normalization(site: "Site") -> bool:
    """Beside wider formats, the 16-bit copy that it keeps would be the coarsest thing."""
    layer, formats = site.layer, site.precision.formats
    if type(layer).call is not keras.layers.BatchNormalization.call or site.is_named:
        return False
    is_plain = not (layer.synchronized or getattr(layer, "renorm", False))
    return is_plain and all(format is not None and format.width <= 8 for format in formats)


def keeps_16_bits(site: "Site", shape: tf.TensorShape) -> bool:
    """Whether a native step keeps a 16-bit copy of this layer's input, and not the floats."""
    is_native = _takes_normalization(site) and site.layer.trainable
    return is_native and _is_large(shape) and _is_along_last(site.layer, shape)


def _is_along_last(layer: keras.Layer, shape: tf.TensorShape) -> bool:
    return layer.axis in (-1, shape.rank - 1)


def _normalization(call: Call) -> Any:
    layer, given = call.site.layer, call.bound().arguments
    x, is_training = given["inputs"], given.get("training") is True and layer.trainable
    if call.mode or not is_training or given.get("mask") is not None or not _is_worth_it(x):
        return call.forward()
    if not _is_along_last(layer, x.shape):
        return call.forward()
    gamma = tf.convert_to_tensor(layer.gamma) if layer.scale else tf.ones(x.shape[-1:])
    beta = tf.convert_to_tensor(layer.beta) if layer.center else tf.zeros(x.shape[-1:])
    y, *batch = between.normalize(x, gamma, beta, layer.epsilon)
    for moving, value in zip((layer.moving_mean, layer.moving_variance), batch, strict=True):
        moving.assign(moving * layer.momentum + value * (1.0 - layer.momentum))
    return y


def _relu(layer: keras.Layer, x: tf.Tensor) -> tf.Tensor | None:
    if isinstance(layer, keras.layers.ReLU):
        cap, is_plain = layer.max_value, not (layer.negative_slope or layer.threshold)
    else:
        cap = 6.0 if layer.activation is keras.activations.relu6 else None
        is_plain = bool(cap) or layer.activation is keras.activations.relu
    # Keras's other caps pass the gradient at the cap itself.
    return between.relu(x, cap) if is_plain and cap in (None, 6) else None


def _max_pool(layer: keras.Layer, x: tf.Tensor) -> tf.Tensor | None:
    if layer.data_format != "channels_last" or math.prod(layer.pool_size) > _MOST_TAPS:
        return None
    y = between.max_pool(x, layer.pool_size, layer.strides, layer.padding)
    return library.shaped(y, layer.compute_output_shape(tuple(x.shape)))


# Layers without weights, and what runs each. That gives `None` for settings that it cannot take.
_WEIGHTLESS = {
    keras.layers.ReLU: _relu,
    keras.layers.Activation: _relu,
    keras.layers.MaxPooling2D: _max_pool,
}


@tf.autograph.experimental.do_not_convert
def _weightless(own_call: Any, inputs: Any) -> Any:
    layer = own_call.__self__
    y = _WEIGHTLESS[type(layer)](layer, inputs) if _is_worth_it(inputs) else None
    return own_call(inputs) if y is None else y


def hook_weightless(layers: Iterable[keras.Layer]) -> None:
    """In a graph such a layer has no wrapper and no site, and so `WEIGHTLESS` never sees it."""
    for layer in layers:
        if type(layer) in _WEIGHTLESS and "call" not in vars(layer):
            hooks.replace(layer, "call", _weightless)


def _in_a_site(call: Call) -> Any:
    own = hooks.original(call.own_call)
    is_own = getattr(own, "__self__", None) is call.site.layer
    return (
        _weightless(own, *call.args, **call.kwargs) if is_own and not call.mode else call.forward()
    )


BATCH_NORMALIZATION = Rule(_takes_normalization, _normalization, rounds=False)
WEIGHTLESS = Rule(
    lambda site: type(site.layer) in _WEIGHTLESS and not site.is_named, _in_a_site, rounds=False
)
