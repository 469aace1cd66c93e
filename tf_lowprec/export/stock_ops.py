"""Keeps a traced model to the ops that a stock server runs on a CPU, without XLA or Python."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec.formats import fusion
from tf_lowprec.inspection import tree

_PYTHON_OPS = ("PyFunc", "PyFuncStateless", "EagerPyFunc")
_CONVOLUTIONS = (keras.layers.Conv1D, keras.layers.Conv2D, keras.layers.Conv3D)


@contextlib.contextmanager
def tracing(model: keras.Model) -> Iterator[None]:
    """A scope in which to trace `model`."""
    with fusion.portable(), _inlined_functions(), contextlib.ExitStack() as stack:
        for layer in tree.layers_in(model):
            if isinstance(layer, _CONVOLUTIONS) and layer.data_format == "channels_first":
                stack.enter_context(_channels_last(layer))
        yield
    _keep_grouped_convolutions_apart(tf.compat.v1.get_default_graph())


def check(traced: tf.Graph) -> None:
    graph = traced.as_graph_def()
    for node in [*graph.node, *(n for f in graph.library.function for n in f.node_def)]:
        if node.op in _PYTHON_OPS or node.op.startswith("Xla"):
            raise ValueError(
                f"Cannot export {node.name!r}: TF-Serving cannot run its {node.op} op. "
                f"Write that layer with TensorFlow or Keras ops."
            )


@contextlib.contextmanager
def _inlined_functions() -> Iterator[None]:
    """Traces through nested `tf.function`s, such as the XLA one in Keras's grouped convolution."""
    before = tf.config.functions_run_eagerly()
    tf.config.run_functions_eagerly(True)
    try:
        yield
    finally:
        tf.config.run_functions_eagerly(before)


def _keep_grouped_convolutions_apart(graph: tf.Graph) -> None:
    """Gives each a second reader, or it is fused with its bias into an op that has no groups."""
    for op in graph.get_operations():
        if op.type == "Conv2D" and op.inputs[0].shape[-1] != op.inputs[1].shape[-2]:
            tf.raw_ops.Assert(condition=True, data=list(op.outputs))


def _channels_last(layer: keras.Layer) -> contextlib.AbstractContextManager[None]:
    """Runs a channels-first convolution between two transposes. Keras relies on XLA for it."""
    method, activation = layer.call, layer.activation

    @functools.wraps(method)
    def call(inputs: tf.Tensor, *args: Any, **kwargs: Any) -> tf.Tensor:
        with tree.replaced(layer, data_format="channels_last", activation=keras.activations.linear):
            y = method(keras.ops.moveaxis(inputs, 1, -1), *args, **kwargs)
        return activation(keras.ops.moveaxis(y, -1, 1))

    return tree.replaced(layer, call=call)
