"""Dropout, whose backward pass can draw the mask again from its seed."""

import numbers
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals, backend
from tf_lowprec.layers.fusion import record


def run(layer: keras.layers.Dropout, x: tf.Tensor, training: Any = False) -> tf.Tensor | None:
    """Runs a layer that drops each value on its own, with the mask that Keras would draw.

    Without a tape it is left to Keras, because an export may keep its dropout switched on.
    """
    is_plain = layer.noise_shape is None and isinstance(layer.rate, numbers.Real)
    if not (training is True and is_plain and 0 < layer.rate < 1 and _internals.is_recording()):
        return None
    seed = seed_of(layer)
    if (noted := record.present()) is None:
        return _dropped(x, layer.rate, seed)[0]
    with noted.paused():  # In the record it is one step, which attention's kernel can take over.
        outputs = _dropped(x, layer.rate, seed)
    noted.note(record.DROPOUT, [x, layer.rate, seed], {}.get, outputs, _dropped)
    return outputs[0]


def seed_of(layer: keras.layers.Dropout) -> tf.Tensor:
    """Draws the seed of the layer's next mask, as Keras does."""
    seed = tf.convert_to_tensor(layer.seed_generator.next())
    return seed if seed.dtype == tf.int32 else tf.cast(seed % (tf.int32.max - 1), tf.int32)


def _dropped(x: tf.Tensor, rate: float, seed: tf.Tensor) -> list[tf.Tensor]:
    return [backend.current().dropout(x, rate, seed)]
