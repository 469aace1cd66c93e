"""From a float file to one that computes in integers, with the converter's own scales."""

import numpy as np

from tf_lowprec import _internals
from tf_lowprec.export import trial
from tf_lowprec.export.litert.flatbuffer import File, Graph
from tf_lowprec.export.litert.interpreter import answers

# What stands for minus infinity in a mask, and the values that are tried in its place.
_MASKED, _MILDER = -1e8, (-16.0, -32.0, -64.0, -128.0)


def quantized(content: bytes, samples: list[trial.Arrays]) -> bytes:
    file = File(content)
    for graph in file.graphs:
        _as_multiplications(graph)
    content = _with_milder_masks(file, samples)
    try:
        return _internals.calibrated_and_quantized(content, samples)
    except (RuntimeError, ValueError) as failure:
        raise ValueError(f"LiteRT cannot calibrate the model: {trial.reason(failure)}") from None


def _as_multiplications(graph: Graph) -> None:
    """Normalization layers use these two ops, which have no int8 kernel."""
    for op in [op for op in graph.ops if graph.kind(op) in ("SQUARE", "NEG")]:
        x = other = op.inputs[0]
        if graph.dtype(x) == "float32":
            if graph.kind(op) == "NEG":
                other = graph.add_constant(x, np.array(-1, np.float32))
            graph.add_op(graph.ops.index(op), "MUL", 1, [x, other], op.outputs[0])
            graph.ops.remove(op)


def _with_milder_masks(file: File, samples: list[trial.Arrays]) -> bytes:
    """Beside -1e9, all attention scores would round to one value. So masked ones get the mildest
    value that changes no answer."""
    content = file.packed()
    masks = [
        (graph, index, values)
        for graph in file.graphs
        for index in range(len(graph.tensors))
        if graph.dtype(index) == "float32"
        and (values := graph.constant(index)) is not None
        and (values <= _MASKED).any()
    ]
    if not masks:
        return content
    wanted = list(answers(content, samples))
    for fill in _MILDER:
        for graph, index, values in masks:
            graph.store(index, np.where(values <= _MASKED, np.float32(fill), values))
        milder = file.packed()
        if all(error < 1e-3 for error in map(trial.error, answers(milder, samples), wanted)):
            return milder
    return content
