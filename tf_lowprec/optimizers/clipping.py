"""Clips gradients as Keras's optimizers do, also sparse ones and those that wait as `Blocks`."""

from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec.backend.sparse import Rows
from tf_lowprec.optimizers import gradients
from tf_lowprec.optimizers.blocks import Blocks


def clipped(optimizer: keras.Optimizer, grads: list[Any], turn: list[Any]) -> list[Any]:
    """Applies the optimizer's option, if it has one. `turn` is as in `Blocks.each`."""
    if limit := optimizer.clipnorm:
        return [scaled(g, _factor([_half_square(g, turn)], limit)) for g in grads]
    if limit := optimizer.global_clipnorm:
        turn[:] = [factor := _factor([_half_square(g, turn) for g in grads], limit)]
        return [scaled(g, factor) for g in grads]
    if limit := optimizer.clipvalue:
        return [_mapped(g, lambda x: tf.clip_by_value(x, -limit, limit)) for g in grads]
    return grads


def scaled(gradient: Any, factor: tf.Tensor) -> Any:
    return _mapped(gradient, lambda x: x * tf.cast(factor, x.dtype))


def _mapped(gradient: Any, function: Callable[[tf.Tensor], tf.Tensor]) -> Any:
    if isinstance(gradient, Blocks):
        return gradient.mapped(function)
    if isinstance(gradient, Rows):
        return gradient._replace(values=function(gradient.values))
    return function(gradient)


def _half_square(gradient: Any, turn: list[Any]) -> tf.Tensor:
    if isinstance(gradient, Blocks):
        return gradient.half_square(turn)
    return tf.nn.l2_loss(gradients.values_of(gradient))


def _factor(halves: list[tf.Tensor], limit: float) -> tf.Tensor:
    """Finds what brings the norm down to the limit. It is NaN if the norm is not finite."""
    dtype = max((half.dtype for half in halves), key=lambda dtype: dtype.size)
    norm = tf.sqrt(2 * tf.add_n([tf.cast(half, dtype) for half in halves]))
    return limit / tf.maximum(norm, limit) + (norm - norm)
