"""From a float file to one that computes in integers, with the converter's own scales."""

import dataclasses
import re
from typing import Any

import numpy as np

from tf_lowprec import _internals
from tf_lowprec.export import trial
from tf_lowprec.export.litert import calibration, edges, ends
from tf_lowprec.export.litert.flatbuffer import KERNELS, File, Graph
from tf_lowprec.export.litert.interpreter import answers

# What stands for minus infinity in a mask, and the values that are tried in its place.
_MASKED, _MILDER = -1e8, (-16.0, -32.0, -64.0, -128.0)
# XNNPACK refuses a product that multiplies its sums by 256 or more to get its result's steps.
_MOST_GAIN = 128
# The int8 results of these ops have a range of this width, whatever calibration saw.
_FIXED_WIDTHS = {"TANH": 2, "LOGISTIC": 1, "SOFTMAX": 1}
# A narrower range counts as dead. Calibration records zeros as 0 to 1e-38.
_DEAD = 1e-6
_EDGE_TRIALS = 128  # The most samples that the ops at either end are tried on.


@dataclasses.dataclass(frozen=True)
class Quantized:
    """An integer file.

    Attributes:
        origins: For each op that the float file has too, that file's op.
        edges: The ops that were kept in float32 on purpose.
        forced: The ops that would be among those, were the inputs and outputs float32.
    """

    file: File
    origins: dict[Any, Any]
    edges: set[Any]
    forced: list[ends.Op]


def quantized(file: File, samples: list[trial.Arrays], types: ends.Types) -> Quantized:
    """Calibrates and quantizes `file`, which is of no further use afterwards."""
    for graph in file.graphs:
        _as_multiplications(graph)
    _soften_masks(file, samples)
    labels = _label_results(file)
    calibrated = _calibrated(file, samples)
    edges.center_inputs(calibrated.main)
    _widen_dead_ranges(calibrated.main)
    content = calibrated.packed()
    del calibrated
    front, tail = edges.in_float(content, calibration.some(samples, _EDGE_TRIALS))
    barred = set().union(*(x for x, t in zip((front, tail), types, strict=True) if t != "float32"))
    in_float = (front | tail) - barred
    forced = [ends.Op(*labels[x][1:]) for x in sorted(barred) if x in labels]
    result = Quantized(File(_internals.quantized(content, sorted(in_float))), {}, set(), forced)
    for graph in result.file.graphs:
        for op in graph.ops:
            if op.outputs and _label(graph, op.outputs[0]) in in_float:
                result.edges.add(op)
        _read_labels(graph, labels, result.origins)
    _skip_round_trips(result.file.main, result.edges)
    return result


def _calibrated(file: File, samples: list[trial.Arrays]) -> File:
    """A copy of the file with the range of each activation."""
    graph = file.main.graph
    names = {entry.tensorIndex: entry.name.decode() for entry in file.signature.inputs}
    ordered = [[sample[names[index]] for index in graph.inputs] for sample in samples]
    # An op may write its result over its input, whose range would then take in the result's too.
    # Outputs are never overwritten, so every result is an output while the ranges are measured.
    count = len(graph.outputs)
    graph.outputs += sorted({y for op in file.main.ops for y in op.outputs} - set(graph.outputs))
    try:
        content = _internals.calibrated(file.packed(), ordered)
    except (RuntimeError, ValueError) as failure:
        raise ValueError(f"LiteRT cannot calibrate the model: {trial.reason(failure)}") from None
    calibrated = File(content)
    del calibrated.main.graph.outputs[count:]
    return calibrated


# By label: an op, its kind, and the name that its result had.
_Labels = dict[str, tuple[Any, str, bytes]]


def _label_results(file: File) -> _Labels:
    """Names each op's results by unique labels, which the quantizer passes on to its own file."""
    labels: _Labels = {}
    for graph in file.graphs:
        for op in graph.ops:
            for index in op.outputs:
                label, tensor = f"<{len(labels)}>", graph.tensors[index]
                labels[label], tensor.name = (op, graph.kind(op), tensor.name), label.encode()
    return labels


def _label(graph: Graph, index: int) -> str:
    """A tensor's name, without what the quantizer has appended to its label."""
    return re.sub(r"(?s)^(<\d+>).*", r"\1", graph.name(index))


def _read_labels(graph: Graph, labels: _Labels, origins: dict[Any, Any]) -> None:
    """Fills in `origins`, and gives the results their old names back."""
    for op in graph.ops:
        for index in op.outputs:
            if (label := _label(graph, index)) in labels:
                origin, kind, graph.tensors[index].name = labels[label]
                if kind == graph.kind(op):  # A DEQUANTIZE is named after the op before it.
                    origins[op] = origin


def _widen_dead_ranges(graph: Graph) -> None:
    """Gives a usable range to activations that calibration saw at zero, as after a dead ReLU.

    Their tiny scale would be refused by XNNPACK, and would leave no room for the next bias.
    """
    for index in graph.graph.inputs:
        if graph.dtype(index) == "float32" and not graph.width(index):
            graph.set_range(index, 0, 1)
    fixed = {y: _FIXED_WIDTHS.get(graph.kind(op), 0) for op in graph.ops for y in op.outputs}
    for op in graph.ops:
        given = max((fixed.get(x) or graph.width(x) for x in op.inputs if x >= 0), default=0)
        kernel = graph.constant(op.inputs[1]) if graph.kind(op) in KERNELS else None
        top = 0 if kernel is None else max(kernel.max(initial=0), -kernel.min(initial=0))
        for index in op.outputs:
            if kernel is None and 0 < graph.width(index) < _DEAD:
                graph.set_range(index, 0, max(given / _MOST_GAIN, _DEAD))
            if graph.dtype(index) == "float32" and not graph.width(index):
                graph.set_range(index, 0, given or 1)
            if 0 < graph.width(index) < (least := given * top / _MOST_GAIN):
                graph.set_range(index, *np.multiply(graph.range(index), least / graph.width(index)))


def _skip_round_trips(graph: Graph, in_float: set[Any]) -> None:
    """Lets the float ops read float values directly, where the quantizer rounds them in between."""
    sources = {
        kind: {op.outputs[0]: op.inputs[0] for op in graph.ops if graph.kind(op) == kind}
        for kind in ("QUANTIZE", "DEQUANTIZE")
    }
    for op in in_float:
        for slot, index in enumerate(op.inputs):
            source = sources["QUANTIZE"].get(sources["DEQUANTIZE"].get(index))
            if source is not None and graph.dtype(source) == "float32":
                op.inputs[slot] = source


def _as_multiplications(graph: Graph) -> None:
    """Replaces SQUARE and NEG, which normalization layers use and which have no int8 kernel."""
    for op in [op for op in graph.ops if graph.kind(op) in ("SQUARE", "NEG")]:
        x = other = op.inputs[0]
        if graph.dtype(x) == "float32":
            if graph.kind(op) == "NEG":
                other = graph.add_constant(x, np.array(-1, np.float32))
            graph.add_op(graph.ops.index(op), "MUL", 1, [x, other], op.outputs[0])
            graph.ops.remove(op)


def _soften_masks(file: File, samples: list[trial.Arrays]) -> None:
    """Replaces the -1e9 of attention masks by the mildest value that changes no answer.

    In a range that reaches to -1e9, all attention scores would round to one value.
    """
    masks = [
        (graph, tensor, values)
        for graph in file.graphs
        for index, tensor in enumerate(graph.tensors)
        if graph.dtype(index) == "float32"
        and (values := graph.constant(index)) is not None
        and values.min(initial=0) <= _MASKED
    ]
    if not masks:
        return
    wanted = list(answers(file.packed(), samples))
    for fill in (*_MILDER, None):  # The last round puts the values back.
        for graph, tensor, values in masks:
            milder = np.where(values <= _MASKED, np.float32(fill), values) if fill else values
            graph.store(graph.tensors.index(tensor), milder)
        if fill and all(
            e < 1e-3 for e in map(trial.error, answers(file.packed(), samples), wanted)
        ):
            return
