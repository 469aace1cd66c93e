"""Gradient tapes and forward mode."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import tensorflow as tf
from tensorflow.python.eager import forwardprop_util, record, tape


def custom_gradient(function: Callable[..., Any]) -> Callable[..., tf.Tensor]:
    """`tf.custom_gradient` for a function from tensors to one tensor, hiding the ops inside.

    In a graph, forward mode would follow those ops and not the gradient.
    """

    def call(*inputs: tf.Tensor) -> tf.Tensor:
        gradients, count = [], len(inputs)

        def noted(*inputs: tf.Tensor) -> Any:
            result, gradient = function(*inputs)
            gradients.append(gradient)
            return result, gradient

        def backward(dy: Any) -> list[Any]:
            return [None] * count if dy is None else tf.nest.flatten(gradients[0](dy))

        with record.stop_recording():
            y = tf.custom_gradient(noted)(*inputs)
        record.record_operation("Rounded", [y], list(inputs), backward)
        return y

    return call


@contextlib.contextmanager
def inner_tape(sources: Any) -> Iterator[tf.GradientTape]:
    """A tape on `sources` for use inside a gradient. Forward mode switches an ordinary one off."""
    inner = tf.GradientTape(persistent=True, watch_accessed_variables=False)
    with forwardprop_util.push_forwardprop_state(), inner:
        inner.watch(sources)
        yield inner


def mark_read(variable: Any) -> None:
    """Tells tapes, `tf.recompute_grad` and the function being traced that it has been used.

    Of the objects that share a handle, they keep the first that they hear of.
    """
    if watch := getattr(tf.compat.v1.get_default_graph(), "watch_variable", None):
        watch(variable)
    tape.variable_accessed(variable)
