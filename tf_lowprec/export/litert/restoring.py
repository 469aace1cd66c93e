"""Puts the trained mantissas into the converter's file, in the form that each op takes."""

from typing import Any

import numpy as np

from tf_lowprec.export.litert.flatbuffer import File, Graph
from tf_lowprec.export.litert.mantissas import Catalogue, Found

# For ops whose second input is a kernel: the axis of its channels, and which input is the bias.
_KERNELS = {
    "FULLY_CONNECTED": (0, 2),
    "CONV_2D": (0, 2),
    "DEPTHWISE_CONV_2D": (3, 2),
    "TRANSPOSE_CONV": (0, 3),
}
# Their int8 inputs may have any scale.
_ANY_SCALE = ("ADD", "SUB", "MUL", "BATCH_MATMUL", "DEQUANTIZE")
# Ops that can quantize a float input as they go, and their versions that do.
_HYBRID = {"FULLY_CONNECTED": 12, "CONV_2D": 5}
# The converter's own limit. With fewer weights, quantizing the input costs more than it saves.
_LEAST_HYBRID = 1024


def restore(file: File, catalogue: Catalogue, hybrid: bool) -> None:
    for graph in file.graphs:
        readers: dict[int, list[Any]] = {}
        for op in graph.ops:
            for index in set(map(int, op.inputs)):
                readers.setdefault(index, []).append(op)
        for index, ops in readers.items():
            values = graph.constant(index)
            if values is None or values.ndim < 2 or not values.size:
                continue
            if values.dtype == np.float32:
                _from_floats(graph, catalogue, index, ops, hybrid)
            elif values.dtype == np.int8 and graph.scales(index) is not None:
                _from_integers(graph, catalogue, index, ops)


def _reads_kernel(graph: Graph, op: Any, index: int) -> bool:
    return graph.kind(op) in _KERNELS and op.inputs[1] == index


def _looks_up(graph: Graph, op: Any, index: int) -> bool:
    is_gather = graph.kind(op) == "GATHER" and op.inputs[0] == index
    is_matrix = len(graph.tensors[index].shape) == 2
    return is_gather and is_matrix and op.builtinOptions.axis == op.builtinOptions.batchDims == 0


def _from_floats(
    graph: Graph, catalogue: Catalogue, index: int, ops: list[Any], hybrid: bool
) -> None:
    values: Any = graph.constant(index)
    usual = [_KERNELS[graph.kind(op)][0] for op in ops if _reads_kernel(graph, op, index)]
    axes = [axis for axis in range(values.ndim) if values.shape[axis] < values.size]
    found = catalogue.in_floats(values, list(dict.fromkeys(usual + axes)))
    if found is None:
        return
    if (found.scales == found.scales[0]).all():  # LiteRT misreads equal scales per channel.
        found = Found(found.mantissas, found.scales[:1], 0)
    stored, decoded = graph.add_constant(index, found.mantissas), None
    is_narrow = found.mantissas.dtype == np.int8
    graph.set_scales(stored, found.scales if is_narrow else found.scales.max(), found.axis)
    for op in ops:
        if found.axis == 0 and _looks_up(graph, op, index):
            _look_up(graph, op, found)
        elif hybrid and is_narrow and found.axis == 0 and _can_be_hybrid(graph, op, index):
            op.inputs = [op.inputs[0], stored, *op.inputs[2:]]
            graph.set_version(op, _HYBRID[graph.kind(op)])
            if graph.kind(op) == "FULLY_CONNECTED":
                op.builtinOptions.asymmetricQuantizeInputs = True
        else:
            decoded = _decoded(graph, stored, found) if decoded is None else decoded
            op.inputs = [decoded if i == index else i for i in op.inputs]


def _can_be_hybrid(graph: Graph, op: Any, index: int) -> bool:
    if graph.kind(op) not in _HYBRID or op.inputs[1] != index:
        return False
    x, kernel = (graph.tensors[i].shape for i in op.inputs[:2])
    is_grouped = graph.kind(op) == "CONV_2D" and x[-1] != kernel[-1]
    return np.prod(kernel) >= _LEAST_HYBRID and not is_grouped


def _decoded(graph: Graph, stored: int, found: Found) -> int:
    """A float tensor that the runtime makes from the mantissas."""
    decoded = graph.add_tensor(stored, "float32")
    is_wide, is_fine = found.mantissas.dtype == np.int16, len(found.scales) > 1
    graph.add_op(0, "DEQUANTIZE", 3 if is_wide else 5 if is_fine else 2, [stored], decoded)
    if not (is_wide and is_fine):  # Only int8 can be decoded per channel.
        return decoded
    shape = [-1 if axis == found.axis else 1 for axis in range(found.mantissas.ndim)]
    shares = (found.scales / found.scales.max()).astype(np.float32).reshape(shape)
    scaled = graph.add_tensor(stored, "float32")
    graph.add_op(1, "MUL", 1, [decoded, graph.add_constant(stored, shares)], scaled)
    return scaled


def _from_integers(graph: Graph, catalogue: Catalogue, index: int, ops: list[Any]) -> None:
    values: Any = graph.constant(index)
    scales: Any = graph.scales(index)
    if all(_reads_kernel(graph, op, index) for op in ops):
        if found := catalogue.in_kernel(values, scales, _KERNELS[graph.kind(ops[0])][0]):
            _replace(graph, index, found)
            biases = {i for op in ops for i in op.inputs[_KERNELS[graph.kind(op)][1] :] if i >= 0}
            for bias in biases:
                _rescale(graph, bias, found.scales / scales)
        return
    are_lookups = all(_looks_up(graph, op, index) for op in ops)
    if len(scales) > 1 or not (are_lookups or all(graph.kind(op) in _ANY_SCALE for op in ops)):
        return
    zero = graph.tensors[index].quantization.zeroPoint[0]
    real = (values.astype(np.float32) - np.float32(zero)) * np.float32(scales[0])
    found = catalogue.in_table(real, scales[0], by_row=are_lookups)
    if found and are_lookups:
        for op in ops:
            _look_up(graph, op, found)
    elif found:
        _replace(graph, index, found)


def _replace(graph: Graph, index: int, found: Found) -> None:
    graph.store(index, found.mantissas)
    graph.set_scales(index, found.scales, found.axis)


def _rescale(graph: Graph, bias: int, factors: np.ndarray) -> None:
    """An integer bias counts in steps of the input times those of the kernel."""
    values: Any = graph.constant(bias)
    scales: Any = graph.scales(bias)
    graph.store(bias, np.rint(values / factors).astype(values.dtype))
    graph.set_scales(bias, scales * factors)


def _look_up(graph: Graph, op: Any, found: Found) -> None:
    """Gathers mantissas, and brings only those rows to the type and scale of the old result.

    A gathered tensor has one scale. So each row's share of it is gathered too, and multiplied in.
    """
    (table, ids), (result,) = op.inputs, op.outputs
    top, dtype, at = found.scales.max(), found.mantissas.dtype.name, graph.ops.index(op) + 1
    is_float, is_wide = graph.dtype(result) == "float32", dtype == "int16"
    stored, rows = graph.add_constant(table, found.mantissas), graph.add_tensor(result, dtype)
    for index in (stored, rows):
        graph.set_scales(index, top)
    op.inputs, op.outputs = [stored, ids], [rows]
    graph.set_version(op, 4 if is_wide else 2)
    is_even = (found.scales == top).all()
    if is_float or is_even:
        source, rows = rows, result if is_even else graph.add_tensor(result, "float32")
        kind, version = ("DEQUANTIZE", 3 if is_wide else 2) if is_float else ("QUANTIZE", 1)
        graph.add_op(at, kind, version, [source], rows)
    if not is_even:
        _scale_rows(graph, op, at + is_float, rows, found.scales[:, None] / top, result)


def _scale_rows(graph: Graph, op: Any, at: int, rows: int, shares: np.ndarray, result: int) -> None:
    """Adds ops that gather `shares` as `op` gathers, and multiply `rows` by them."""
    (table, ids), is_float = op.inputs, graph.dtype(result) == "float32"
    shares = shares.astype("float32") if is_float else (np.rint(128 * shares) - 128).astype("int8")
    column = graph.add_constant(table, shares)
    gathered = graph.add_tensor(result, shares.dtype.name, 1)
    for index in () if is_float else (column, gathered):
        graph.set_scales(index, 1 / 128, zero=-128)
    version = 1 if is_float else 2
    graph.add_op(at, "MUL", version, [rows, gathered], result)
    gather = graph.add_op(at, "GATHER", version, [column, ids], gathered)
    gather.builtinOptionsType, gather.builtinOptions = op.builtinOptionsType, op.builtinOptions
