"""Batch normalization in training, run by the backend. It rounds nothing."""

from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import backend
from tf_lowprec.layers.call import Call
from tf_lowprec.layers.fusion.sizes import is_worth_it
from tf_lowprec.layers.quantizer import LayerQuantizer


def takes(quantizer: LayerQuantizer) -> bool:
    """Takes a stock batch normalization whose formats have at most 8 bits.

    Beside wider ones, the 16-bit copy that a backend may keep would be the coarsest rounding.
    """
    layer, formats = quantizer.layer, quantizer.precision.formats
    if type(layer).call is not keras.layers.BatchNormalization.call or quantizer.is_named:
        return False
    is_plain = not (layer.synchronized or getattr(layer, "renorm", False))
    return is_plain and all(format is not None and format.width <= 8 for format in formats)


def is_fused(quantizer: LayerQuantizer, x: Any) -> bool:
    """Whether the backend normalizes this input in a training step, in place of Keras."""
    layer, is_large = quantizer.layer, takes(quantizer) and is_worth_it(x)
    return is_large and layer.trainable and layer.axis in (-1, x.shape.rank - 1)


def normalize(call: Call) -> Any:
    layer, given = call.layer, call.bound().arguments
    x, is_plain = given["inputs"], given.get("training") is True and given.get("mask") is None
    if call.mode or not (is_plain and is_fused(call.quantizer, x)):
        return call.forward()
    gamma = tf.convert_to_tensor(layer.gamma) if layer.scale else tf.ones(x.shape[-1:])
    beta = tf.convert_to_tensor(layer.beta) if layer.center else tf.zeros(x.shape[-1:])
    y, *batch = backend.current().batch_norm(x, gamma, beta, layer.epsilon)
    for moving, value in zip((layer.moving_mean, layer.moving_variance), batch, strict=True):
        moving.assign(moving * layer.momentum + value * (1.0 - layer.momentum))
    return y
