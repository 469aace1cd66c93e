"""Keeps a traced model to the ops that a stock server runs on a CPU, without XLA or Python."""

import sys

import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.export import rewriting


def check(graph_def: tf.compat.v1.GraphDef) -> None:
    functions = {function.signature.name for function in graph_def.library.function}
    for node in rewriting.nodes(graph_def):
        if node.op not in functions and (reason := _obstacle(node)):
            raise ValueError(
                f"Cannot export {node.name!r}: TF-Serving cannot run its {node.op} op, which "
                f"{reason}. Write that layer with other TensorFlow or Keras ops."
            )


def _obstacle(node: tf.compat.v1.NodeDef) -> str | None:
    # `tf.raw_ops` is made when TensorFlow is built, so no library that is loaded later adds to it.
    if not (hasattr(tf.raw_ops, node.op) or _is_of_tensorflow_text(node.op)):
        return "is not one of TensorFlow's own, nor of TensorFlow Text"
    if "token" in node.attr:  # The key under which the process keeps a Python function.
        return "calls Python"
    # The trial would not show this in a process that has oneDNN switched on.
    if node.op.endswith(("BackpropInput", "BackpropInputV2")) and rewriting.is_channels_first(node):
        return "takes channels first only with oneDNN"
    return None if _internals.has_cpu_kernel(node.op) else "has no kernel for CPUs"


def _is_of_tensorflow_text(op: str) -> bool:
    """Whether one of that package's op libraries defines the op. TF-Serving links them."""
    modules = [m for name, m in sys.modules.items() if name.startswith("tensorflow_text.")]
    libraries = [x for m in modules for name, x in vars(m).items() if name.startswith("gen_")]
    return op.startswith("TFText>") or any(hasattr(library, op) for library in libraries)


def keep_grouped_convolutions_apart(graph: tf.Graph) -> None:
    """Gives each a second reader, or it is fused with its bias into an op that has no groups."""
    for op in graph.get_operations():
        if op.type == "Conv2D" and op.inputs[0].shape[-1] != op.inputs[1].shape[-2]:
            tf.raw_ops.Assert(condition=True, data=list(op.outputs))
