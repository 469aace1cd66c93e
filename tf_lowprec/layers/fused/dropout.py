"""Dropout, whose backward pass can draw the mask again from its seed."""

import numbers
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals, backend


def run(layer: keras.layers.Dropout, x: tf.Tensor, training: Any = False) -> tf.Tensor | None:
    """Runs a layer that drops each value on its own, with the mask that Keras would draw.

    Without a tape it is left to Keras, because an export may keep its dropout switched on.
    """
    is_plain = layer.noise_shape is None and isinstance(layer.rate, numbers.Real)
    if not (training is True and is_plain and 0 < layer.rate < 1 and _internals.is_recording()):
        return None
    seed = tf.convert_to_tensor(layer.seed_generator.next())
    if seed.dtype != tf.int32:
        seed = tf.cast(seed % (tf.int32.max - 1), tf.int32)
    return backend.current().dropout(x, layer.rate, seed)
