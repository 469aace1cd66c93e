"""Gradient tapes and forward mode."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import tensorflow as tf
from tensorflow.python.eager import forwardprop_util, record, tape
from tensorflow.python.ops import gradients_util

from tf_lowprec import _scopes

# TensorFlow refuses such a gradient before any code of ours runs, in an error that names the op.
_IN_CONTROL_FLOW = (
    "integer_weights_get_no_gradient_from_a_tape_outside_tf.cond_or_tf.while_loop."
    "Move_the_control_flow_into_a_layer_or_use_the_simulated_engine"
)


# The graph of the step that is being traced, and whether its last gradients are only applied.
_step: contextvars.ContextVar[tuple[Any, bool]] = contextvars.ContextVar(
    "step", default=(None, False)
)
_only_infers = contextvars.ContextVar[Any]("only_infers", default=None)


def present_graph() -> tf.Graph | None:
    """The graph that ops go into now. `None` when eager."""
    return None if tf.executing_eagerly() else tf.compat.v1.get_default_graph()


def tracing_a_step(only_applies: bool = False) -> contextlib.AbstractContextManager[object]:
    """Marks the present graph as one that is not saved, and not differentiated from outside.

    Args:
        only_applies: Whether no code differentiates a gradient that is taken outside all tapes.
    """
    return _scopes.holding(_step, (present_graph(), only_applies))


def only_inferring() -> contextlib.AbstractContextManager[object]:
    """Marks the present graph as one that nothing but a tape inside it differentiates."""
    return _scopes.holding(_only_infers, present_graph())


def needs_no_gradient() -> bool:
    """Whether ops go into such a graph or its loops, with no tape open.

    A `tf.function` inside it does not count, because its trace may serve training later.
    """
    graph = _only_infers.get()
    return graph is not None and not is_recording() and graph is _around_control_flow()


def _around_control_flow() -> tf.Graph | None:
    graph = present_graph()
    while getattr(graph, "is_control_flow_graph", False):
        graph = graph.outer_graph  # type: ignore[union-attr]
    return graph


def in_step() -> bool:
    """Whether ops go straight into a graph that `tracing_a_step` has marked."""
    return not tf.executing_eagerly() and _step.get()[0] is tf.compat.v1.get_default_graph()


def in_stock_step() -> bool:
    """Whether ops go into Keras's own training step, which asks only for the weights' gradients."""
    return in_step() and _step.get()[1]


def only_tapes_differentiate() -> bool:
    """Whether a gradient of the ops that come next is at most one that Keras's own step takes."""
    return in_stock_step() or (in_step() and not is_recording())


def may_be_differentiated() -> bool:
    """Whether anything may yet ask for the derivative of a gradient that is being computed."""
    if is_recording() or tf.executing_eagerly():
        return is_recording()
    step, only_applies = _step.get()
    return not (needs_no_gradient() or (only_applies and step is _around_control_flow()))


def may_get_higher_derivatives(tensors: list[tf.Tensor]) -> bool:
    """Whether several tapes watch these tensors, or one that can differentiate its own gradient."""
    found = gradients_util.PossibleTapeGradientTypes(tensors)
    return bool(found == gradients_util.POSSIBLE_GRADIENT_TYPES_HIGHER_ORDER)


def detached(x: tf.Tensor) -> tf.Tensor:
    """Stands for `tf.stop_gradient` inside `custom_gradient`, and adds an op only if needed."""
    return tf.stop_gradient(x) if may_be_differentiated() else x


def may_need_gradient(x: tf.Tensor) -> bool:
    """Whether a gradient may be asked for `x`. In a graph, that is if a float input leads to it."""
    if tf.executing_eagerly():
        is_tangent = is_recording() and any(forwardprop_util.pack_tangents([x]).indices)
        return is_tangent or record.should_record_backprop([x])
    if record.should_record_backprop([x]):
        return True
    seen, rest = set[tf.Operation](), [x.op] if tf.is_symbolic_tensor(x) else []
    while rest:
        op = rest.pop()
        if op.type in ("Placeholder", "ReadVariableOp", "ResourceGather"):
            return True
        new = {y.op for y in op.inputs if y.dtype.is_floating or y.dtype == tf.resource} - seen
        seen |= new
        rest += new
    return False


def _with_gradient(function: Callable[..., Any], *inputs: tf.Tensor) -> Any:
    """Does what `tf.custom_gradient` does in a graph, in a fraction of the time.

    That one registers each gradient for good, which a saved function needs, and which would keep
    the graph in memory.
    """
    result, gradient = function(*inputs)
    results = tf.nest.flatten(result)
    copies = tf.identity_n([*results, *inputs])
    copies[0].op._gradient_function = lambda _, *arriving: [
        *[None] * len(results),
        *tf.nest.flatten(gradient(*arriving[: len(results)])),
    ]
    return tf.nest.pack_sequence_as(result, copies[: len(results)])


def custom_gradient(function: Callable[..., Any]) -> Callable[..., Any]:
    """`tf.custom_gradient` for a function from tensors to one or a list, hiding the ops inside.

    In a graph, forward mode would follow those ops and not the gradient.
    """

    def call(*inputs: tf.Tensor) -> Any:
        if needs_no_gradient():
            return function(*inputs)[0]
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
            y = _with_gradient(noted, *inputs) if in_step() else tf.custom_gradient(noted)(*inputs)
        record.record_operation("Rounded", tf.nest.flatten(y), list(inputs), backward)
        return y

    return call


def with_detour(x: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], None]]:
    """Returns a copy of `x`, and a function that makes tapes send its gradient to another tensor.

    Until that is called, the gradient goes to `x`, and no tape holds on to the other tensor's ops.
    """
    link, taken = tf.constant(0.0), list[tf.Tensor]()
    with record.stop_recording():
        y = tf.identity(x)
    record.record_operation("Detour", [y], [x, link], lambda g: [None, g] if taken else [g, None])

    def take(other: tf.Tensor) -> None:
        taken.append(link)  # A tape forgets the detour once nothing holds the link.
        record.record_operation_backprop_only("Detour", [link], [other], lambda g: [g])

    return y, take


_watched: contextvars.ContextVar[list[Any] | None] = contextvars.ContextVar("watched", default=None)


def noting_watched(found: list[tf.Tensor]) -> contextlib.AbstractContextManager[object]:
    """Adds to `found` each tensor that a tape is told to watch during the block."""
    _report_watching()
    return _scopes.holding(_watched, found)


@functools.cache
def _report_watching() -> None:
    """Wraps the function behind `GradientTape.watch`, which runs no op that one could hear of."""
    watch = tape.watch

    def reporting(own: Any, x: Any) -> None:
        watch(own, x)
        if (found := _watched.get()) is not None:
            found.append(x)

    tape.watch = reporting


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


def with_other_gradient(
    results: list[tf.Tensor], sources: list[tf.Tensor], gradient: Callable[..., list[Any]]
) -> list[tf.Tensor]:
    """Returns copies of the results, whose gradients tapes send straight to the sources."""
    with record.stop_recording():
        copies = list(map(tf.identity, results))
    record.record_operation("Recomputed", copies, sources, gradient)
    return copies


def is_on_a_tape(x: Any) -> bool:
    return isinstance(x, tf.Tensor) and record.should_record_backprop([x])
