"""Keeps the loss and the metrics from copying the logits of many classes, or from needing them."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals, backend
from tf_lowprec.backend import notes
from tf_lowprec.layers.fusion import record, sizes
from tf_lowprec.layers.quantizer import quantizers_in
from tf_lowprec.products.head import Head

# TensorFlow's own loss merges all leading axes of the logits in this op.
_IN_THE_LOSS = re.compile(r"SparseSoftmaxCrossEntropyWithLogits(_\d+)?/Reshape$")


def with_fused_loss(model: keras.Model, own: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Stands in for `compute_loss`, and fuses a softmax cross-entropy over many classes."""

    def cross_entropy(noted: record.Record, node: record.Node) -> tf.Tensor | None:
        if node.type != "SparseSoftmaxCrossEntropyWithLogits":
            return None
        logits = node.inputs[0]
        if logits.op.type == "Reshape" and _IN_THE_LOSS.search(logits.op.name):
            logits.set_shape([None, logits.op.inputs[0].shape[-1]])  # A free batch size hides it.
        if head := _head_of(logits):
            return head.cross_entropy(noted.resolve(node.inputs[1]))
        is_recipe = any(sizes.may_keep_bytes(each.precision) for each in quantizers_in(model))
        if not (is_recipe and sizes.is_worth_it(logits) and logits.shape[1]):
            return None
        return backend.current().cross_entropy(*map(noted.resolve, node.inputs))

    # Eagerly, the stock op would run as well.
    patterns = [] if tf.executing_eagerly() else [cross_entropy]
    return with_few_reads(record.run, patterns, own, *args, **kwargs)


def with_few_reads(own: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Stands in for `compute_metrics`, and finds the shape and the `argmax` of logits otherwise."""
    if tf.executing_eagerly():
        return own(*args, **kwargs)
    with _internals.on_each_op(_otherwise):
        return own(*args, **kwargs)


def _otherwise(type: str, inputs: Sequence[Any], attribute: Any, outputs: Any) -> Any:
    if type == "Shape" and (head := notes.behind(inputs[0], Head)):
        # TensorFlow infers static sizes only from a `Shape` op. This one's input is never written.
        empty = tf.raw_ops.Empty(shape=head.sizes(), dtype=tf.bool)
        return [tf.shape(empty, attribute("out_type"))]
    if type != "ArgMax":
        return None
    x, axis, dtype = _before_zeros_moved(inputs[0]), inputs[1], attribute("output_type")
    if (head := notes.behind(x, Head)) and record.is_axis(axis, x.shape.rank - 1, x.shape.rank):
        return [tf.ensure_shape(head.argmax(dtype), outputs[0].shape)]
    return None if x is inputs[0] else [tf.argmax(x, axis, dtype)]


def _head_of(logits: tf.Tensor) -> Head | None:
    """Finds the head whose classes are the last axis of these logits."""
    head = notes.behind(logits, Head, "Reshape")
    return head if head and logits.shape.rank and logits.shape[-1] == head.classes else None


def _before_zeros_moved(x: tf.Tensor) -> tf.Tensor:
    """Looks past the six ops in which Keras's `argmax` moves each negative zero below zero.

    They can only break a tie between two zeros.
    """
    if x.op.type != "SelectV2":
        return x
    condition, other, source = x.op.inputs
    if condition.op.type != "LogicalAnd" or (equal := condition.op.inputs[0].op).type != "Equal":
        return x
    is_that = equal.inputs[0] is source and all(map(_is_about_zero, (equal.inputs[1], other)))
    return source if is_that else x


def _is_about_zero(x: tf.Tensor) -> bool:
    value = tf.get_static_value(x) if x.shape.rank == 0 else None
    return value is not None and abs(value) < 2.0**-125
