"""Puts the trained mantissas into the converter's file, in the form that each op takes."""

from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from tf_lowprec.export.litert import edges
from tf_lowprec.export.litert.flatbuffer import KERNELS, File, Graph
from tf_lowprec.export.litert.mantissas import Found
from tf_lowprec.export.litert.operands import Operands
from tf_lowprec.export.litert.validation import require

# Ops whose int8 inputs may have any single scale.
_ANY_SCALE = ("ADD", "SUB", "MUL", "BATCH_MATMUL")
# Ops that can quantize a float input as they go, and their versions that do.
_HYBRID = {"FULLY_CONNECTED": 12, "CONV_2D": 5}
# The converter's own limit. With fewer weights, quantizing the input costs more than it saves.
_LEAST_HYBRID = 1024


def restore(file: File, operands: Operands, hybrid: bool) -> None:
    """Gives each op its own operands, so that no other reader of a shared constant is affected."""
    exact = edges.with_folded_offset(file.main) if hybrid else set()
    for graph in file.graphs:
        decoded: dict[Found, int] = {}
        for op in [op for op in graph.ops if op in operands]:
            for slot, found in operands[op].items():
                shape = graph.tensors[op.inputs[slot]].shape if slot < len(op.inputs) else None
                require(shape == list(found.mantissas.shape), "a weight has changed its shape")
                if found.axis == 0 and _looks_up(graph, op, slot):
                    _look_up(graph, op, found)
                elif graph.dtype(op.inputs[slot]) != "float32":
                    if not _as_integers(graph, op, slot, found):
                        continue
                elif hybrid and op not in exact and _can_be_hybrid(graph, op, slot, found):
                    _make_hybrid(graph, op, found)
                else:
                    if found not in decoded:
                        decoded[found] = _decoded(graph, op.inputs[slot], found)
                    op.inputs[slot] = decoded[found]
                found.weight.is_held = True
        _drop_unread_conversions(graph)


def _drop_unread_conversions(graph: Graph) -> None:
    """Removes the conversions whose readers have all been given other operands."""
    read, kept = set(graph.graph.outputs), []
    for op in reversed(graph.ops):
        if graph.kind(op) not in ("QUANTIZE", "DEQUANTIZE") or op.outputs[0] in read:
            read.update(op.inputs)
            kept.append(op)
    graph.ops[:] = reversed(kept)


def _looks_up(graph: Graph, op: schema.OperatorT, slot: int) -> bool:
    is_gather = graph.kind(op) == "GATHER" and slot == 0
    is_matrix = len(graph.tensors[op.inputs[slot]].shape) == 2
    return is_gather and is_matrix and op.builtinOptions.axis == op.builtinOptions.batchDims == 0


def _stored(graph: Graph, like: int, mantissas: np.ndarray, scales: Any, axis: int = 0) -> int:
    """Adds a quantized constant."""
    index = graph.add_constant(like, mantissas)
    graph.set_scales(index, scales, axis)
    return index


def _can_be_hybrid(graph: Graph, op: schema.OperatorT, slot: int, found: Found) -> bool:
    if graph.kind(op) not in _HYBRID or slot != 1 or found.axis or found.mantissas.dtype != np.int8:
        return False
    x, kernel = (graph.tensors[i].shape for i in op.inputs[:2])
    is_grouped = graph.kind(op) == "CONV_2D" and x[-1:] != kernel[-1:]
    return found.mantissas.size >= _LEAST_HYBRID and not is_grouped


def _make_hybrid(graph: Graph, op: schema.OperatorT, found: Found) -> None:
    op.inputs[1] = _stored(graph, op.inputs[1], found.mantissas, found.scales)
    graph.set_version(op, _HYBRID[graph.kind(op)])
    if graph.kind(op) == "FULLY_CONNECTED":
        op.builtinOptions.asymmetricQuantizeInputs = True


def _decoded(graph: Graph, like: int, found: Found) -> int:
    """Adds a float tensor that the runtime makes from the mantissas."""
    is_wide, is_fine = found.mantissas.dtype == np.int16, len(found.scales) > 1
    scales = found.scales.max() if is_wide else found.scales
    stored = _stored(graph, like, found.mantissas, scales, found.axis)
    decoded = graph.add_tensor(stored, "float32")
    graph.add_op(0, "DEQUANTIZE", 3 if is_wide else 5 if is_fine else 2, [stored], decoded)
    if not (is_wide and is_fine):  # Only int8 can be decoded per channel.
        return decoded
    shape = [-1 if axis == found.axis else 1 for axis in range(found.mantissas.ndim)]
    shares = (found.scales / found.scales.max()).astype(np.float32).reshape(shape)
    scaled = graph.add_tensor(stored, "float32")
    graph.add_op(1, "MUL", 1, [decoded, graph.add_constant(stored, shares)], scaled)
    return scaled


def _as_integers(graph: Graph, op: schema.OperatorT, slot: int, found: Found) -> bool:
    """Replaces an int8 operand of an integer op, if the op can take the trained scales."""
    if not found.mantissas.any():  # The converter's zeros are right, and its scale suits the bias.
        return True
    if graph.kind(op) in KERNELS and slot == 1:
        return _as_kernel(graph, op, found)
    if graph.kind(op) not in _ANY_SCALE or len(found.scales) > 1:
        return False
    op.inputs[slot] = _stored(graph, op.inputs[slot], found.mantissas, found.scales)
    return True


def _as_kernel(graph: Graph, op: schema.OperatorT, found: Found) -> bool:
    """Replaces a kernel, and rescales the bias, which counts in steps of the kernel and input."""
    (axis, slot), kernel = KERNELS[graph.kind(op)], op.inputs[1]
    values, old = graph.constant(kernel), graph.scales(kernel)
    if values is None or old is None:
        return False
    require(np.isfinite(old).all() and old.min() > 0, "a kernel's scale is not a positive number")
    is_per_channel = values.shape[axis:][:1] == old.shape
    require(is_per_channel or len(old) == 1, "a kernel has scales along the wrong axis")
    if len(found.scales) > 1 and (found.axis != axis or not is_per_channel):
        return False
    # The converter coarsens a channel that is too small for its bias to fit 32 bits.
    fits = found.scales >= old * (1 - 1e-5)
    shape = [-1 if i == axis else 1 for i in range(values.ndim)]
    mantissas = np.where(fits.reshape(shape), found.mantissas, values)
    scales = np.where(fits, found.scales, old)
    op.inputs[1] = _stored(graph, kernel, mantissas, scales, axis)
    if (bias := [*op.inputs, -1][slot]) >= 0:
        counts: Any = graph.constant(bias)
        steps: Any = graph.scales(bias)
        is_whole = np.shape(counts) == values.shape[axis:][:1] and np.shape(steps) == old.shape
        require(is_whole and graph.dtype(bias) == "int32", "a bias does not fit its kernel")
        counts = np.rint(counts * (old / scales)).astype(np.int32)
        op.inputs[slot] = _stored(graph, bias, counts, steps * (scales / old))
    return bool(fits.any())


def _look_up(graph: Graph, op: schema.OperatorT, found: Found) -> None:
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


def _scale_rows(
    graph: Graph, op: schema.OperatorT, at: int, rows: int, shares: np.ndarray, result: int
) -> None:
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
