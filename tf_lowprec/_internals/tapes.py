"""Gradient tapes and forward mode."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import tensorflow as tf
from tensorflow.python.eager import forwardprop_util, record, tape

# TensorFlow refuses such a gradient before any code of ours runs, in an error that names the op.
_IN_CONTROL_FLOW = (
    "integer_weights_get_no_gradient_from_a_tape_outside_tf.cond_or_tf.while_loop."
    "Move_the_control_flow_into_a_layer_or_use_the_simulated_engine"
)


def custom_gradient(function: Callable[..., Any]) -> Callable[..., Any]:
    """`tf.custom_gradient` for a function from tensors to one or a list, hiding the ops inside.

    In a graph, forward mode would follow those ops and not the gradient.
    """

    def call(*inputs: tf.Tensor) -> Any:
        gradients, count = [], len(inputs)

        def noted(*inputs: tf.Tensor) -> Any:
            result, gradient = function(*inputs)
            gradients.append(gradient)
            return result, gradient

        def backward(*arriving: Any) -> list[Any]:
            if all(dy is None for dy in arriving):
                return [None] * count
            return tf.nest.flatten(gradients[0](*arriving))

        is_inside = getattr(tf.compat.v1.get_default_graph(), "is_control_flow_graph", False)
        is_named = is_inside and any(x.dtype == tf.resource for x in inputs)
        scope = tf.name_scope(_IN_CONTROL_FLOW) if is_named else contextlib.nullcontext()
        with record.stop_recording(), scope:
            y = tf.custom_gradient(noted)(*inputs)
        record.record_operation("Rounded", tf.nest.flatten(y), list(inputs), backward)
        return y

    return call


@contextlib.contextmanager
def inner_tape(sources: Any) -> Iterator[tf.GradientTape]:
    """A tape on `sources` for use inside a gradient. Forward mode switches an ordinary one off."""
    inner = tf.GradientTape(persistent=True, watch_accessed_variables=False)
    with forwardprop_util.push_forwardprop_state(), inner:
        inner.watch(sources)
        yield inner


def is_recording() -> bool:
    """Whether a tape or a forward accumulator is open."""
    return record.could_possibly_record()


def mark_read(variable: Any) -> None:
    """Tells tapes, `tf.recompute_grad` and the function being traced that it has been used.

    Of the objects that share a handle, they keep the first that they hear of.
    """
    if watch := getattr(tf.compat.v1.get_default_graph(), "watch_variable", None):
        watch(variable)
    tape.variable_accessed(variable)
