"""Keeps an accuracy metric from copying the logits of a large vocabulary."""

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from tf_lowprec import _internals


def with_plain_argmax(own: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Stands in for `compute_metrics`.

    Keras's `argmax` first moves each negative zero below zero, in six passes over the logits. That
    can only break a tie between two zeros, so the search goes over the logits as they are.
    """
    if tf.executing_eagerly():
        return own(*args, **kwargs)
    with _internals.on_each_op(_searching_the_source):
        return own(*args, **kwargs)


def _searching_the_source(type: str, inputs: Sequence[Any], attribute: Any, _: Any) -> Any:
    if type != "ArgMax" or inputs[0].op.type != "SelectV2":
        return None
    condition, other, x = inputs[0].op.inputs
    if condition.op.type != "LogicalAnd" or (equal := condition.op.inputs[0].op).type != "Equal":
        return None
    if equal.inputs[0] is x and all(map(_is_about_zero, (equal.inputs[1], other))):
        return [tf.argmax(x, inputs[1], attribute("output_type"))]
    return None


def _is_about_zero(x: tf.Tensor) -> bool:
    value = tf.get_static_value(x) if x.shape.rank == 0 else None
    return value is not None and abs(value) < 2.0**-125
