"""Gives an integer file int8 or uint8 inputs and outputs, in place of float32 ones.

Such a tensor takes the scale of the conversion next to it. The conversion then only shifts a zero
point, or does nothing and is dropped.
"""

from typing import Any, NamedTuple

from ai_edge_litert import schema_py_generated as schema

from tf_lowprec.export.litert.flatbuffer import File, Graph

CONVERSIONS = ("QUANTIZE", "DEQUANTIZE")
# What each type adds to the zero point of an int8 tensor.
_SHIFTS = {"int8": 0, "uint8": 128}


class Types(NamedTuple):
    """What the model's float inputs and outputs are in the file."""

    inputs: str
    outputs: str

    def __str__(self) -> str:
        return f"{self.inputs} inputs and {self.outputs} outputs"


FLOATS = Types("float32", "float32")


class Op(NamedTuple):
    """An op to tell the user of: its kind, and the name of its result."""

    kind: str
    result: bytes

    @classmethod
    def of(cls, graph: Graph, op: schema.OperatorT) -> "Op":
        return cls(graph.kind(op), graph.tensors[(op.outputs or op.inputs)[0]].name)


def retype(graph: Graph, types: Types) -> None:
    """Changes each float input and output that only conversions touch."""
    _requantize_directly(graph)
    for index in graph.graph.inputs if types.inputs in _SHIFTS else ():
        _retype_input(graph, index, types.inputs)
    for index in graph.graph.outputs if types.outputs in _SHIFTS else ():
        _retype_output(graph, index, types.outputs)
    for op in [op for op in graph.ops if graph.kind(op) == "QUANTIZE"]:
        _drop_if_idle(graph, op)


def float_ops(file: File, edges: set[Any], types: Types) -> list[Op]:
    """Lists the ops that keep a retyped file from what `types` asks. `edges` may use floats."""
    main, found = file.main, []
    sides = zip((main.graph.inputs, main.graph.outputs), types, strict=True)
    unchanged = {i for side, t in sides for i in side if main.dtype(i) == "float32" != t}
    for graph in file.graphs:
        for op in graph.ops:
            floats = {i for i in op.inputs + op.outputs if i >= 0 and graph.dtype(i) == "float32"}
            is_allowed = "float32" in types and (op in edges or graph.kind(op) in CONVERSIONS)
            if floats and not is_allowed or (graph is main and floats & unchanged):
                found.append(Op.of(graph, op))
    # A conversion is only there for another op, if there is one. An input may be an output too.
    causes = [op for op in found if op.kind not in CONVERSIONS]
    return causes or found or [Op("no op", main.tensors[i].name) for i in sorted(unchanged)]


def _readers(graph: Graph, index: int) -> list[Any]:
    return [op for op in graph.ops if index in op.inputs]


def _grid(graph: Graph, index: int) -> tuple[float, int]:
    """Returns the scale and zero point of a quantized activation."""
    parameters = graph.tensors[index].quantization
    return float(parameters.scale[0]), int(parameters.zeroPoint[0])


def _set_grid(graph: Graph, index: int, dtype: str, scale: float, int8_zero: int) -> None:
    graph.set_dtype(index, dtype)
    graph.set_scales(index, scale, zero=int8_zero + _SHIFTS[dtype])


def _requantize_directly(graph: Graph) -> None:
    """Takes out the floats between a `DEQUANTIZE` and a `QUANTIZE`, and those of cast bytes."""
    for op in list(graph.ops):
        source, kind = op.inputs[:1], graph.kind(op)
        if kind not in ("DEQUANTIZE", "CAST") or graph.dtype(op.outputs[0]) != "float32":
            continue
        readers = _readers(graph, op.outputs[0])
        is_between = {graph.kind(reader) for reader in readers} == {"QUANTIZE"}
        if not is_between or op.outputs[0] in graph.graph.outputs:
            continue
        if kind == "CAST":
            is_input = source[0] in set(graph.graph.inputs) - set(graph.graph.outputs)
            is_bytes = is_input and graph.dtype(source[0]) in _SHIFTS
            if not is_bytes or _readers(graph, source[0]) != [op]:
                continue
            graph.set_scales(source[0], 1)
        elif graph.constant(source[0]) is not None:
            continue
        graph.ops.remove(op)
        for reader in readers:
            reader.inputs = list(source)


def _retype_input(graph: Graph, index: int, dtype: str) -> None:
    readers = _readers(graph, index)
    if graph.dtype(index) != "float32" or index in graph.graph.outputs:
        return
    if all(graph.kind(op) in ("QUANTIZE", "SHAPE") for op in readers):
        grids = [_grid(graph, op.outputs[0]) for op in readers if graph.kind(op) == "QUANTIZE"]
        _set_grid(graph, index, dtype, *max(grids, default=(1.0, 0)))  # The widest clips nothing.


def _retype_output(graph: Graph, index: int, dtype: str) -> None:
    for op in [op for op in graph.ops if op.outputs == [index] and graph.kind(op) == "DEQUANTIZE"]:
        is_free = all(graph.kind(reader) == "QUANTIZE" for reader in _readers(graph, index))
        if is_free and graph.dtype(op.inputs[0]) == "int8":
            _set_grid(graph, index, dtype, *_grid(graph, op.inputs[0]))
            graph.add_op(graph.ops.index(op), "QUANTIZE", 1, op.inputs, index)
            graph.ops.remove(op)


def _drop_if_idle(graph: Graph, op: schema.OperatorT) -> None:
    """Removes a `QUANTIZE` that changes nothing. An input or output keeps its own tensor."""
    (x,), (y,), named = op.inputs, op.outputs, {*graph.graph.inputs, *graph.graph.outputs}
    if graph.dtype(x) != graph.dtype(y) or _grid(graph, x) != _grid(graph, y):
        return
    if y in named and (x in named or graph.constant(x) is not None):
        return
    old, new = (x, y) if y in named else (y, x)
    graph.ops.remove(op)
    for other in graph.ops:
        other.inputs, other.outputs = (
            [new if i == old else i for i in side] for side in (other.inputs, other.outputs)
        )
