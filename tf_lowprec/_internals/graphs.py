"""Traced graphs, and what Keras attaches to tensors."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import keras
import tensorflow as tf
from tensorflow.python.framework import kernels, ops
from tensorflow.python.saved_model import save_context

from tf_lowprec._internals.sharing import sharing_sizes
from tf_lowprec._internals.tapes import present_graph, tracing_a_step


def in_xla() -> bool:
    """Whether the ops being traced will be compiled by XLA."""
    return not tf.executing_eagerly() and tf.__internal__.get_enclosing_xla_context() is not None


def is_saving() -> bool:
    """Whether `tf.saved_model.save` is under way."""
    return save_context.in_save_context()


@contextlib.contextmanager
def inlining_functions() -> Iterator[None]:
    """Makes each `tf.function` run its Python in place, eagerly or in the trace around it."""
    before = tf.config.functions_run_eagerly()
    tf.config.run_functions_eagerly(True)
    try:
        yield
    finally:
        tf.config.run_functions_eagerly(before)


def forbid_saving(reason: str) -> None:
    """Makes `tf.saved_model.save` refuse the function being traced, and any that calls it."""
    graph = function_graph()
    if graph is not None and graph.building_function:
        graph.mark_as_unsaveable(reason)


@functools.cache
def has_cpu_kernel(op: str) -> bool:
    registered = kernels.get_registered_kernels_for_op(op).kernel
    return any(kernel.device_type in ("CPU", "DEFAULT") for kernel in registered)


def function_graph() -> tf.Graph | None:
    """The graph of the function being traced, looking past control flow. `None` when eager."""
    graph: Any = present_graph()
    while getattr(graph, "is_control_flow_graph", False):
        graph = graph.outer_graph
    return graph


@contextlib.contextmanager
def scratch_graph() -> Iterator[None]:
    """Traces into a graph that never runs, with Keras's state updates switched off."""
    graph = tf.__internal__.FuncGraph("scratch")
    try:
        with (
            keras.StatelessScope(),
            keras.SymbolicScope(),
            graph.as_default(),
            tracing_a_step(),
            sharing_sizes(),
        ):
            yield
    finally:
        _forget_custom_gradients(graph)


def _forget_custom_gradients(graph: tf.Graph) -> None:
    """`tf.custom_gradient` registers each gradient for good, which keeps its graph in memory."""
    for op in graph.get_operations():
        if op.type == "IdentityN" and "_gradient_op_type" in op.node_def.attr:
            name = op.get_attr("_gradient_op_type").decode()
            if name.startswith("CustomGradient-"):
                ops._gradient_registry._registry.pop(name, None)


def captured(graph: tf.Graph) -> dict[int, tf.Tensor]:
    """The outer tensors that a traced graph reads, by the id of what stands for each inside."""
    return {id(inner): outer for outer, inner in graph.captures}


def uncaptured(x: tf.Tensor) -> tf.Tensor:
    """The outer tensor that a traced one stands for, or else that one itself."""
    return captured(x.graph).get(id(x), x) if tf.is_symbolic_tensor(x) else x


def in_present_graph(x: tf.Tensor) -> tf.Tensor:
    """What the ops that are being traced take in place of a tensor from an outer graph."""
    graph = present_graph()
    return graph.capture(x) if isinstance(graph, tf.__internal__.FuncGraph) else x


def mask_of(x: Any) -> Any:
    return getattr(x, "_keras_mask", None)


def with_mask(x: Any, mask: Any) -> Any:
    if mask is not None:
        x._keras_mask = mask
    return x


def logits_of(x: Any) -> Any:
    """The input of the softmax or sigmoid that made `x`, where Keras's losses look for it."""
    return getattr(x, "_keras_logits", None)


def set_logits(x: tf.Tensor, logits: tf.Tensor) -> None:
    x._keras_logits = logits
