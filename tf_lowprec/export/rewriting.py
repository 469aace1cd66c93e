"""Changes to the graph of a SavedModel that is written already."""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tensorflow as tf

from tf_lowprec import _internals

_COMPILED = "_XlaMustCompile"
_CHANNELS_LAST = {b"NCHW": b"NHWC", b"NCDHW": b"NDHWC"}
# They take one image and give one. A CPU runs them with channels last only.
_SPATIAL = frozenset(
    ["Conv2D", "Conv3D", "DepthwiseConv2dNative", "MaxPool", "MaxPool3D", "AvgPool", "AvgPool3D"]
)


@contextlib.contextmanager
def opened(directory: Path) -> Iterator[Any]:
    """Yields the `MetaGraphDef`, and writes it back if it has changed."""
    path = directory / "saved_model.pb"
    before, saved = (_internals.SavedModel.FromString(path.read_bytes()) for _ in range(2))
    yield saved.meta_graphs[0]
    if saved != before:
        path.write_bytes(saved.SerializeToString(deterministic=True))
        (directory / "fingerprint.pb").unlink(missing_ok=True)


def nodes(graph_def: tf.compat.v1.GraphDef) -> list[Any]:
    """Those of the graph and of its functions."""
    return [*graph_def.node, *(n for f in graph_def.library.function for n in f.node_def)]


def rename_inputs(meta: tf.compat.v1.MetaGraphDef, signature: str, names: dict[str, str]) -> None:
    inputs = meta.signature_def[signature].inputs
    for old, new in names.items():
        if old != new:
            inputs[new].CopyFrom(inputs[old])
            del inputs[old]


def drop_xla(meta: tf.compat.v1.MetaGraphDef) -> None:
    """Makes compiled functions ordinary ones.

    Keras compiles grouped and channels-first convolutions. The functions stay apart, and so are
    not fused.
    """
    for function in meta.graph_def.library.function:
        for part in (function, *function.node_def):
            part.attr.pop(_COMPILED, None)
        for node in list(function.node_def):
            if node.op in _SPATIAL and is_channels_first(node):
                _between_transposes(function, node)
    for node in meta.object_graph_def.nodes:
        if node.HasField("function"):
            node.function.function_spec.ClearField("jit_compile")


def allow_inlining(meta: tf.compat.v1.MetaGraphDef) -> None:
    """Of the functions that were compiled."""
    for function in meta.graph_def.library.function:
        for part in (function, *function.node_def):
            part.attr.pop("_noinline", None)


def expand_for_new_axes(meta: tf.compat.v1.MetaGraphDef) -> None:
    """Turns `x[None, None, :, :]` into `ExpandDims`. LiteRT has no such slice of free sizes."""
    for function in meta.graph_def.library.function:
        constants = {f"{n.name}:output:0": n for n in function.node_def if n.op == "Const"}
        for node in [n for n in function.node_def if n.op == "StridedSlice"]:
            new, begin, end = (
                getattr(node.attr.get(f"{name}_mask"), "i", 0)
                for name in ("new_axis", "begin", "end")
            )
            strides = constants.get(node.input[3])
            if not new or strides is None:
                continue
            steps = tf.make_ndarray(strides.attr["value"].tensor)
            if (new | begin & end) != 2 ** len(steps) - 1 or (steps != 1).any():
                continue
            source, dtype = node.input[0], node.attr["T"].type
            for axis in [i for i in range(len(steps)) if new >> i & 1]:
                name = f"{node.name}/axis_{axis}"
                source = _with_constant(function, name, "ExpandDims", source, axis, dtype)
                source += ":output:0"
            node.op, node.input[:] = "Identity", [source]
            node.attr.clear()
            node.attr["T"].type = dtype


def broadcast_channels_first_biases(meta: tf.compat.v1.MetaGraphDef) -> None:
    """Turns a channels-first `BiasAdd` into a plain sum, unless its input has four axes.

    LiteRT's converter assumes four. Keras also uses the op to add a tensor of shape `(1, n, 1)`.
    """
    for function in meta.graph_def.library.function:
        for node in [n for n in function.node_def if n.op == "BiasAdd" and is_channels_first(n)]:
            shapes = node.attr["_output_shapes"].list.shape if "_output_shapes" in node.attr else []
            if not shapes or (rank := len(shapes[0].dim)) in (0, 4):
                continue
            name, shape, dtype = f"{node.name}/bias", [-1] + [1] * (rank - 2), node.attr["T"].type
            bias = _with_constant(function, name, "Reshape", node.input[1], shape, dtype)
            # A reader names the result by the op's own name for it, which `AddV2` does not share.
            total = function.node_def.add(name=f"{node.name}/sum", op="AddV2")
            total.input[:] = [node.input[0], f"{bias}:output:0"]
            total.attr["T"].type = dtype
            node.op, node.input[:2] = "Identity", [f"{total.name}:z:0"]
            del node.attr["data_format"]


def is_channels_first(node: tf.compat.v1.NodeDef) -> bool:
    return "data_format" in node.attr and node.attr["data_format"].s in _CHANNELS_LAST


def _between_transposes(function: Any, op: tf.compat.v1.NodeDef) -> None:
    """Turns a channels-first op into a channels-last one."""
    attributes, name = op.attr, op.name
    rank = len(attributes["data_format"].s)
    there, back = [0, *range(2, rank), 1], [0, rank - 1, *range(1, rank - 1)]

    def transposed(source: str, order: list[int], name: str) -> str:
        dtype = attributes["T"].type
        return _with_constant(function, name, "Transpose", source, order, dtype) + ":y:0"

    attributes["data_format"].s = _CHANNELS_LAST[attributes["data_format"].s]
    attributes.pop("_output_shapes", None)
    for key in {"strides", "dilations", "explicit_paddings", "ksize"} & set(attributes):
        values = attributes[key].list.i
        each = len(values) // rank
        values[:] = list(itertools.chain(*(values[i * each : (i + 1) * each] for i in there)))
    readers, old = list(function.node_def), f"{name}:output:0"
    op.input[0] = transposed(op.input[0], there, f"{name}/channels_last")
    new = transposed(old, back, f"{name}/channels_first")
    for node in readers:
        node.input[:] = [new if source == old else source for source in node.input]
    function.ret.update({key: new for key, source in function.ret.items() if source == old})


def _with_constant(function: Any, name: str, op: str, source: str, axes: Any, dtype: int) -> str:
    """Adds an op that takes `source` and constant axes, and returns its name."""
    constant = function.node_def.add(name=f"{name}/axes", op="Const")
    constant.attr["dtype"].type = tf.int32.as_datatype_enum
    constant.attr["value"].tensor.CopyFrom(tf.make_tensor_proto(axes, tf.int32))
    node = function.node_def.add(name=name, op=op, input=[source, f"{constant.name}:output:0"])
    node.attr["T"].type = dtype
    return name
