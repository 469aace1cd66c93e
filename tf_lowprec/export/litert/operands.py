"""Finds the operands of a float file that are trained weights."""

from typing import Any

import numpy as np

from tf_lowprec.export.litert import mantissas
from tf_lowprec.export.litert.flatbuffer import KERNELS, File
from tf_lowprec.export.litert.mantissas import Found, Trained
from tf_lowprec.export.litert.provenance import Provenance

# By op, and then by the operand's place among the op's inputs.
Operands = dict[Any, dict[int, Found]]
# The axis along which an operand can have several scales, by the op's kind and the operand's place.
_CHANNEL_AXES = {("GATHER", 0): 0} | {(kind, 1): kernel.axis for kind, kernel in KERNELS.items()}


def locate(
    file: File, provenance: Provenance, weights: dict[int, Trained], most_bits: int
) -> Operands:
    """Compares each constant operand with the weights that feed its op in the model, and no others.

    The converter shares equal constants, so one tensor can be a different weight to each reader.
    """
    usable = {
        key: place
        for place, (key, weight) in enumerate(weights.items())
        if weight.entry.is_fixed_point and weight.entry.bits <= most_bits
    }
    operands: Operands = {}
    for graph in file.graphs:
        known: dict[Any, Found | None] = {}  # An unrolled loop reads its kernels at every step.
        for op in graph.ops:
            for slot, index in enumerate(op.inputs):
                values = graph.constant(index)
                if values is None or values.dtype != np.float32 or values.ndim < 2:
                    continue
                feeding = {key for y in op.outputs for key in provenance.weights_of(graph.name(y))}
                keys = sorted(feeding & usable.keys(), key=usable.__getitem__)
                axis = _CHANNEL_AXES.get((graph.kind(op), slot))
                if (case := (index, axis, *keys)) not in known and values.size:
                    known[case] = mantissas.find(values, [weights[key] for key in keys], axis)
                if found := known.get(case):
                    operands.setdefault(op, {})[slot] = found
    return operands
