"""Refuses a flatbuffer that the rewrite would misread, and says what is wrong with it."""

import math
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

OP_NAMES = {code: name for name, code in vars(schema.BuiltinOperator).items() if name.isupper()}
_TYPE_NAMES = ("float32", "int32", "int16", "int8", "uint8")
TYPES = {getattr(schema.TensorType, name.upper()): name for name in _TYPE_NAMES}
# The ops that the rewrite changes: how many inputs each needs, and the class of its options.
_OPS = {
    "FULLY_CONNECTED": (2, schema.FullyConnectedOptionsT),
    "CONV_2D": (2, schema.Conv2DOptionsT),
    "DEPTHWISE_CONV_2D": (2, schema.DepthwiseConv2DOptionsT),
    "TRANSPOSE_CONV": (3, schema.TransposeConvOptionsT),
    "GATHER": (2, schema.GatherOptionsT),
    **dict.fromkeys(["QUANTIZE", "DEQUANTIZE", "SQUARE", "NEG"], (1, object)),
}


def require(condition: Any, problem: str) -> None:
    if not condition:
        raise ValueError(f"The converter's file is damaged: {problem}.")


def parsed(content: bytes) -> Any:
    """The model, with an empty list or name in place of each one that the file leaves out."""
    require(content[4:8] == b"TFL3", "it lacks the identifier TFL3")
    try:
        model = schema.ModelT.InitFromPackedBuf(content, 0)
    except Exception as failure:  # The generated reader checks nothing, and can raise anything.
        require(False, f"it is cut short, or an offset points outside it ({failure})")
    _as_lists(model, "subgraphs", "buffers", "operatorCodes", "signatureDefs")
    require(all(b.offset <= 1 for b in model.buffers), "it keeps buffers outside, as past 2 GB")
    for graph in model.subgraphs:
        _as_lists(graph, "tensors", "operators", "inputs", "outputs")
        for tensor in graph.tensors:
            _check_tensor(model, tensor)
        for op in graph.operators:
            _check_op(model, graph, op)
        require(_within(graph.inputs + graph.outputs, graph.tensors), "a graph lacks a tensor")
    require(len(model.signatureDefs) == 1, f"it has {len(model.signatureDefs)} signatures")
    (signature,) = model.signatureDefs
    _as_lists(signature, "inputs", "outputs")
    require(_within([signature.subgraphIndex], model.subgraphs), "the signature has no graph")
    graph = model.subgraphs[signature.subgraphIndex]
    for side in ("inputs", "outputs"):
        for entry in getattr(signature, side):
            is_listed = entry.name and entry.tensorIndex in getattr(graph, side)
            require(is_listed, f"the signature's {entry.name!r} is not among the graph's {side}")
    return model


def kind_of(model: schema.ModelT, op: schema.OperatorT) -> str | None:
    code = model.operatorCodes[op.opcodeIndex]
    return OP_NAMES.get(max(code.builtinCode, code.deprecatedBuiltinCode))


def _as_lists(owner: Any, *fields: str) -> None:
    for field in fields:
        items = getattr(owner, field)
        setattr(owner, field, items.tolist() if isinstance(items, np.ndarray) else items or [])


def _within(indices: list[int], items: list[Any]) -> bool:
    return all(0 <= i < len(items) for i in indices)


def _check_tensor(model: schema.ModelT, tensor: schema.TensorT) -> None:
    _as_lists(tensor, "shape")
    name = tensor.name = tensor.name or b""
    require(_within([tensor.buffer], model.buffers), f"tensor {name!r} has no buffer")
    is_shape = len(tensor.shape) <= 32 and min(tensor.shape, default=0) >= 0
    require(is_shape, f"tensor {name!r} has an impossible shape")
    data = model.buffers[tensor.buffer].data
    if data is not None and tensor.type in TYPES:
        size = math.prod(tensor.shape) * np.dtype(TYPES[tensor.type]).itemsize
        require(len(data) == size, f"tensor {name!r} takes {size} bytes and has {len(data)}")
    scales = getattr(tensor.quantization, "scale", None)
    if scales is not None and len(scales) > 1:
        sizes = tensor.shape[tensor.quantization.quantizedDimension :][:1]
        require(sizes == [len(scales)], f"tensor {name!r} lacks a scale for each channel")


def _check_op(model: schema.ModelT, graph: schema.SubGraphT, op: schema.OperatorT) -> None:
    _as_lists(op, "inputs", "outputs")
    require(_within([op.opcodeIndex], model.operatorCodes), "an op has no code")
    kind = kind_of(model, op)
    require(kind, "an op has a code that this version of LiteRT does not know")
    count, options = _OPS.get(kind or "", (0, object))
    optional = [i for i in op.inputs[count:] if i != -1]
    inner = [] if op.intermediates is None else list(op.intermediates)
    used = op.inputs[:count] + optional + op.outputs + inner
    require(_within(used, graph.tensors), f"a {kind} op refers to a tensor that is missing")
    if count:
        require(len(op.inputs) >= count and len(op.outputs) == 1, f"a {kind} op lacks an operand")
        require(isinstance(op.builtinOptions, options), f"a {kind} op lacks its options")
