"""Keeps a traced model to the ops that a stock server runs on a CPU, without XLA or Python."""

import itertools
from pathlib import Path
from typing import Any

import tensorflow as tf

from tf_lowprec import _internals

_PYTHON_OPS = ("PyFunc", "PyFuncStateless", "EagerPyFunc")
_COMPILED = "_XlaMustCompile"
_CHANNELS_LAST = {b"NCHW": b"NHWC", b"NCDHW": b"NDHWC"}


def check(traced: tf.Graph) -> None:
    graph = traced.as_graph_def()
    for node in [*graph.node, *(n for f in graph.library.function for n in f.node_def)]:
        if node.op in _PYTHON_OPS or node.op.startswith("Xla"):
            raise ValueError(
                f"Cannot export {node.name!r}: TF-Serving cannot run its {node.op} op. "
                f"Write that layer with TensorFlow or Keras ops."
            )


def keep_grouped_convolutions_apart(graph: tf.Graph) -> None:
    """Gives each a second reader, or it is fused with its bias into an op that has no groups."""
    for op in graph.get_operations():
        if op.type == "Conv2D" and op.inputs[0].shape[-1] != op.inputs[1].shape[-2]:
            tf.raw_ops.Assert(condition=True, data=list(op.outputs))


def drop_xla(directory: Path) -> None:
    """Makes a SavedModel's compiled functions ordinary ones.

    Keras compiles grouped and channels-first convolutions. The functions stay apart, and so are
    not fused.
    """
    path = directory / "saved_model.pb"
    before = _internals.SavedModel.FromString(path.read_bytes())
    saved = _internals.SavedModel.FromString(path.read_bytes())
    for meta in saved.meta_graphs:
        for function in meta.graph_def.library.function:
            for part in (function, *function.node_def):
                part.attr.pop(_COMPILED, None)
            for node in list(function.node_def):
                is_first = "data_format" in node.attr and node.attr["data_format"].s[:2] == b"NC"
                if node.op in ("Conv2D", "Conv3D") and is_first:
                    _between_transposes(function, node)
        for node in meta.object_graph_def.nodes:
            if node.HasField("function"):
                node.function.function_spec.ClearField("jit_compile")
    if saved != before:
        path.write_bytes(saved.SerializeToString(deterministic=True))
        (directory / "fingerprint.pb").unlink(missing_ok=True)


def _between_transposes(function: Any, convolution: Any) -> None:
    """Turns a channels-first convolution into a channels-last one, which a CPU can run."""
    attributes, name = convolution.attr, convolution.name
    rank = len(attributes["data_format"].s)
    there, back = [0, *range(2, rank), 1], [0, rank - 1, *range(1, rank - 1)]

    def transposed(source: str, order: list[int], name: str) -> str:
        axes = function.node_def.add(name=f"{name}/axes", op="Const")
        axes.attr["dtype"].type = tf.int32.as_datatype_enum
        axes.attr["value"].tensor.CopyFrom(tf.make_tensor_proto(order, tf.int32))
        node = function.node_def.add(name=name, op="Transpose")
        node.input.extend([source, f"{axes.name}:output:0"])
        node.attr["T"].type = attributes["T"].type
        return f"{name}:y:0"

    attributes["data_format"].s = _CHANNELS_LAST[attributes["data_format"].s]
    attributes.pop("_output_shapes", None)
    for key in {"strides", "dilations", "explicit_paddings"} & set(attributes):
        values = attributes[key].list.i
        each = len(values) // rank
        values[:] = list(itertools.chain(*(values[i * each : (i + 1) * each] for i in there)))
    readers, old = list(function.node_def), f"{name}:output:0"
    convolution.input[0] = transposed(convolution.input[0], there, f"{name}/channels_last")
    new = transposed(old, back, f"{name}/channels_first")
    for node in readers:
        node.input[:] = [new if source == old else source for source in node.input]
    function.ret.update({key: new for key, source in function.ret.items() if source == old})
