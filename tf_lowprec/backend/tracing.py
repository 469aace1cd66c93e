"""Tells whether the function being traced may be exported, and orders ops in it."""

import contextlib
import contextvars
from typing import Any

import tensorflow as tf

from tf_lowprec import _internals, _scopes

_is_private = contextvars.ContextVar("is_private", default=False)
# Whether the step that is being traced updates each weight in one op, right after its gradient.
updates_at_once = contextvars.ContextVar("updates_at_once", default=False)


def may_be_exported() -> bool:
    """Whether this may be a trace for inference, which anyone can go on to export."""
    stays_here = _is_private.get() or _internals.is_training() or _internals.is_recording()
    return not (tf.executing_eagerly() or stays_here)


def never_exported() -> contextlib.AbstractContextManager[object]:
    """Marks a trace that is never exported, such as that of `predict`."""
    return _scopes.holding(_is_private, True)


def after(earlier: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """Returns `x`, but not before `earlier` exists.

    TensorFlow otherwise runs ops in any order that their inputs allow, and may hold a large tensor
    for much longer than it needs to.
    """
    with tf.control_dependencies([earlier]):
        return tf.identity(x)


def after_reading(values: Any, gradient: tf.Tensor) -> tf.Tensor:
    """Returns a weight's gradient, but not before the `values` that were read from the weight.

    TensorFlow orders an update after each read. For a read that `tf.recompute_grad` repeats, its
    graph optimizer loses that order, and the input's gradient may then see the updated weight.
    """
    graph = tf.compat.v1.get_default_graph()
    reads = [x for x in tf.nest.flatten(values) if tf.is_symbolic_tensor(x) and x.graph is graph]
    if not reads:
        return gradient
    with tf.control_dependencies(reads):
        return tf.identity(gradient)
