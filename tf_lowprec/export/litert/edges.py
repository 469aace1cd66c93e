"""Chooses the ops at either end of an integer file that must stay in float32.

An int8 tensor has one scale. That ruins raw features of different sizes before they are normalized,
and an output that joins boxes with scores. Where the file's inputs and outputs are float32, such
ops can run just before the first `QUANTIZE` or just after the last `DEQUANTIZE`.

`center_inputs` and `in_float` take a calibrated file: a float one with each activation's range.
"""

from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from tf_lowprec import _internals
from tf_lowprec.export.litert import channels
from tf_lowprec.export.litert.flatbuffer import KERNELS, PRODUCTS, File, Graph
from tf_lowprec.export.litert.interpreter import answers
from tf_lowprec.export.trial import Arrays

# These ops involve other subgraphs or a state, and so cannot be tried by themselves.
_NOT_ALONE = ("WHILE", "IF", "CALL_ONCE", "VAR_HANDLE")
# A range that grows by more than this factor costs its values over two of their eight bits.
_MOST_WIDENING = 4
# The error that integer preprocessing may leave in a channel, in steps of its result. Rounding
# once leaves 0.29.
_MOST_STEPS = 1.5
# An output's channel must spread over this many steps, for rounding to cost a tenth of the spread.
_LEAST_STEPS = 3
# A bias that is this nearly parallel to the sums of its kernel counts as a folded offset.
_LEAST_COSINE = 0.9


def center_inputs(graph: Graph) -> None:
    """Subtracts the offset of inputs that lie far from zero.

    An int8 range includes zero, so years around 2000 would get a step of 8. The converter brings
    this about when it folds a normalization with a single mean into the next layer's bias.
    """
    for op in _first_products(graph):
        x, kernel, bias = [*op.inputs, -1][:3]
        low, high = graph.range(x)
        if not 0 < _MOST_WIDENING * (high - low) < graph.width(x):
            continue
        middle = np.float32((low + high) / 2)
        shifted = middle * _kernel_sums(graph, op)
        shifted += graph.constant(bias) if bias >= 0 else 0
        centered = graph.add_tensor(x, "float32")
        graph.tensors[centered].name = b"centered_%d" % centered
        graph.set_range(centered, float(low - middle), float(high - middle))
        offset = graph.add_constant(x, np.array(middle))
        graph.add_op(graph.ops.index(op), "SUB", 1, [x, offset], centered)
        op.inputs = [centered, kernel, graph.add_constant(kernel, shifted.astype(np.float32))]


def with_folded_offset(graph: Graph) -> set[Any]:
    """The products of raw inputs whose bias is mostly an offset that the converter folded into it.

    Their inputs may lie far from zero, so a dynamic file must not quantize them.
    """
    found = set()
    for op in _first_products(graph):
        bias, sums = graph.constant([*op.inputs, -1][2]), _kernel_sums(graph, op)
        if bias is not None and bias.shape == sums.shape:
            lengths = np.linalg.norm(bias.astype(float)) * np.linalg.norm(sums)
            if abs(bias @ sums) > _LEAST_COSINE * lengths:
                found.add(op)
    return found


def _first_products(graph: Graph) -> list[Any]:
    """Those that read the inputs or the front, and into which an offset can be folded."""
    raw = _from_inputs(graph)
    return [op for op in graph.ops if _can_take_offset(graph, op) and op.inputs[0] in raw]


def _kernel_sums(graph: Graph, op: schema.OperatorT) -> np.ndarray:
    """What each channel of a product gains when all of its inputs grow by 1."""
    values: Any = graph.constant(op.inputs[1])
    others = tuple(i for i in range(values.ndim) if i != KERNELS[graph.kind(op)].axis)
    return values.sum(others, dtype=float)


def _can_take_offset(graph: Graph, op: schema.OperatorT) -> bool:
    """Whether a number added to all of the op's input can be made up for in its bias."""
    if graph.kind(op) not in ("FULLY_CONNECTED", "CONV_2D", "DEPTHWISE_CONV_2D"):
        return False
    is_padded = getattr(op.builtinOptions, "padding", None) == schema.Padding.SAME
    is_padded = is_padded and graph.tensors[op.inputs[1]].shape[1:3] != [1, 1]
    return not is_padded and all(graph.constant(i) is not None for i in op.inputs[1:] if i >= 0)


def in_float(content: bytes, samples: list[Arrays]) -> tuple[set[str], set[str]]:
    """Names the results of the ops that need float32: those at the front, and those at the end."""
    file = File(content)
    graph = file.main
    front = graph.upstream(_spoiled(content, samples), stop=("GATHER",))
    tail = _tail(graph, _too_coarse(file, list(answers(content, samples))))
    first, last = ({graph.name(y) for op in ops for y in op.outputs} for ops in (front, tail))
    return first, last


def _front(graph: Graph) -> list[Any]:
    """The ops that come before every product."""
    later, front = set[int](), []
    for op in graph.ops:
        if graph.kind(op) in (*PRODUCTS, *_NOT_ALONE) or later.intersection(op.inputs):
            later.update(op.outputs)
        else:
            front.append(op)
    return front


def _from_inputs(graph: Graph) -> set[int]:
    """The inputs, and the tensors that the front computes from their values."""
    computed = set(graph.graph.inputs)
    for op in _front(graph):
        values = op.inputs[:1] if graph.kind(op) == "GATHER" else op.inputs  # Ids are not rounded.
        if graph.kind(op) != "SHAPE" and computed.intersection(values):
            computed.update(op.outputs)
    return computed


def _preprocessed(graph: Graph) -> list[int]:
    """The float tensors that the front computes from the inputs and hands to the rest."""
    computed, rest = _from_inputs(graph), set(graph.ops) - set(_front(graph))
    handed = {*graph.graph.outputs, *(x for op in rest for x in op.inputs)}
    return sorted(x for x in computed & handed - set(graph.graph.inputs) if graph.width(x))


def _spoiled(content: bytes, samples: list[Arrays]) -> list[int]:
    """Runs the front alone, in float and in integers, and returns its results that differ."""
    file = File(content)
    if not (results := _preprocessed(file.main)):
        return []
    steps = [file.main.width(index) / 255 for index in results]
    file.cut_at(results)
    front = file.packed()
    worst = np.zeros(len(results))
    try:
        rounded = answers(_internals.quantized(front, []), samples)
        for got, wanted in zip(rounded, answers(front, samples), strict=True):
            worst += [_worst_square(got[str(i)] - wanted[str(i)]) for i in results]
    except ValueError:  # An int8 kernel refuses these values, as RSQRT does a zero.
        return results
    errors = np.sqrt(worst / len(samples)) / steps
    return [index for index, error in zip(results, errors, strict=True) if error > _MOST_STEPS]


def _worst_square(errors: np.ndarray) -> float:
    """The mean square of the worst channel."""
    return np.square(errors, dtype=float).mean(tuple(range(errors.ndim - 1))).max(initial=0)


def _too_coarse(file: File, wanted: list[Arrays]) -> list[int]:
    """The outputs that have a channel whose values would fall on only a few int8 steps."""
    graph, found = file.main, []
    for entry in file.signature.outputs:
        name, index = entry.name.decode(), entry.tensorIndex
        last = {graph.kind(op) for op in graph.upstream([index], stop=PRODUCTS)}
        # These two ops always spread their steps from 0 to 1.
        step = max(graph.width(index), bool(last & {"SOFTMAX", "LOGISTIC"})) / 255
        values = [answer[name] for answer in wanted]
        for axis in channels.axes(values) if graph.width(index) else ():
            columns = channels.columns(values, axis)
            # Classes that are never likely are no fault of a softmax, so all count as one channel.
            spreads = channels.spreads(columns.reshape(-1, 1) if "SOFTMAX" in last else columns)
            if ((spreads > 0) & (spreads < _LEAST_STEPS * step)).any():
                found.append(index)
    return found


def _tail(graph: Graph, coarse: list[int]) -> list[Any]:
    """The ops after the last product that feed a `coarse` output, widen a range, or follow one."""
    needed = set(graph.upstream(coarse, stop=PRODUCTS))
    before = set(graph.upstream([x for op in graph.ops if graph.is_product(op) for x in op.inputs]))
    wide, tail = set[int](), []
    for op in graph.ops:
        is_last = op not in before and not graph.is_product(op)
        if is_last and (op in needed or wide.intersection(op.inputs) or _widens(graph, op)):
            wide.update(op.outputs)
            tail.append(op)
    return tail


def _widens(graph: Graph, op: schema.OperatorT) -> bool:
    """Whether some of the op's values take up only a small part of its result's range."""
    kind = graph.kind(op)
    if not op.outputs or not (width := graph.width(op.outputs[0])):
        return False
    constants = [values for i in op.inputs if (values := graph.constant(i)) is not None]
    if kind in ("MUL", "DIV") and constants:
        sizes = np.abs(constants[0][constants[0] != 0])
        return bool(sizes.size and sizes.max() > _MOST_WIDENING * sizes.min())
    if kind in ("CONCATENATION", "PACK") or (kind in ("ADD", "SUB") and constants):
        return any(0 < _MOST_WIDENING * graph.width(i) < width for i in op.inputs)
    return False
