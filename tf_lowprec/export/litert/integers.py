"""From a float file to one that computes in integers, with the converter's own scales."""

import dataclasses
import re
from typing import Any

import numpy as np

from tf_lowprec import _internals
from tf_lowprec.export import trial
from tf_lowprec.export.litert import calibration, edges
from tf_lowprec.export.litert.flatbuffer import File, Graph
from tf_lowprec.export.litert.interpreter import answers

# What stands for minus infinity in a mask, and the values that are tried in its place.
_MASKED, _MILDER = -1e8, (-16.0, -32.0, -64.0, -128.0)
_FRONT_TRIALS = 256  # The most samples that the preprocessing is tried on.


@dataclasses.dataclass(frozen=True)
class Quantized:
    """An integer file.

    Attributes:
        origins: For each op that the float file has too, that file's op.
        edges: The ops that were kept in float32 on purpose.
    """

    file: File
    origins: dict[Any, Any]
    edges: set[Any]


def quantized(file: File, samples: list[trial.Arrays]) -> Quantized:
    """Calibrates and quantizes `file`, which is of no further use afterwards."""
    for graph in file.graphs:
        _as_multiplications(graph)
    _soften_masks(file, samples)
    labels = _label_results(file)
    try:
        content = _internals.calibrated(file.packed(), samples)
    except (RuntimeError, ValueError) as failure:
        raise ValueError(f"LiteRT cannot calibrate the model: {trial.reason(failure)}") from None
    calibrated = File(content)
    if edges.center_inputs(calibrated.main):
        content = calibrated.packed()
    in_float = edges.in_float(content, calibration.some(samples, _FRONT_TRIALS))
    result = Quantized(File(_internals.quantized(content, sorted(in_float))), {}, set())
    for graph in result.file.graphs:
        for op in graph.ops:
            if op.outputs and graph.name(op.outputs[0]) in in_float:
                result.edges.add(op)
        _read_labels(graph, labels, result.origins)
    return result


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


def _read_labels(graph: Graph, labels: _Labels, origins: dict[Any, Any]) -> None:
    """Fills in `origins`, and gives the results their old names back."""
    for op in graph.ops:
        for index in op.outputs:
            label = re.match(r"<\d+>", graph.name(index))
            if label and label[0] in labels:
                origin, kind, graph.tensors[index].name = labels[label[0]]
                if kind == graph.kind(op):  # A DEQUANTIZE is named after the op before it.
                    origins[op] = origin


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
        if fill and all(e < 1e-3 for e in map(trial.error, answers(file.packed(), samples), wanted)):
            return
