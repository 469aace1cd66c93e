"""Tells whether the function being traced may be exported, and orders ops in it."""

import contextlib
import contextvars
from collections.abc import Iterator

import tensorflow as tf

from tf_lowprec import _internals

_is_private = contextvars.ContextVar("is_private", default=False)


def may_be_exported() -> bool:
    """Whether this may be a trace for inference, which anyone can go on to export."""
    stays_here = _is_private.get() or _internals.is_training() or _internals.is_recording()
    return not (tf.executing_eagerly() or stays_here)


@contextlib.contextmanager
def never_exported() -> Iterator[None]:
    """Marks a trace that is never exported, such as that of `predict`."""
    token = _is_private.set(True)
    try:
        yield
    finally:
        _is_private.reset(token)


def after(earlier: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """Returns `x`, but not before `earlier` exists.

    TensorFlow otherwise runs ops in any order that their inputs allow, and may hold a large tensor
    for much longer than it needs to.
    """
    with tf.control_dependencies([earlier]):
        return tf.identity(x)
