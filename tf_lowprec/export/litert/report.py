"""What to tell the user of a file that is not all integers, or not close to the model."""

import math
import re
from typing import Any, NamedTuple

import keras
import numpy as np

from tf_lowprec.export.litert import ends
from tf_lowprec.export.litert.flatbuffer import File
from tf_lowprec.export.litert.mantissas import MOST_BITS, Trained
from tf_lowprec.inspection import tree

_MOST_LISTED = 12


class Fault(NamedTuple):
    """How a file differs from its model, and the least tolerance that allows it."""

    text: str
    tolerance: float


def of_weights(weights: list[Trained], is_integer: bool) -> list[str]:
    """Names the weights whose mantissas the file does not hold."""
    reasons: dict[str, list[str]] = {}
    for weight in weights:
        if not is_integer and weight.mantissas.size == weight.mantissas.shape[-1]:
            continue  # A single row, such as a class token, is as small and as exact as a bias.
        if weight.mantissas.any() and not any(_holds(other, weight) for other in weights):
            reasons.setdefault(_reason(weight, is_integer), []).append(weight.entry.name)
    fate = "rounded anew to 8 bits" if is_integer else "stored as float32"
    return [
        f"The file does not hold the mantissas of {', '.join(map(repr, names))}, because {reason}. "
        f"The values are {fate}."
        for reason, names in reasons.items()
    ]


def _holds(other: Trained, weight: Trained) -> bool:
    """Whether `other` is in the file and stands for `weight`, as when equal layers are merged."""
    return other.is_held and (
        other is weight
        or np.array_equal(other.entry.exponent, weight.entry.exponent)
        and np.array_equal(other.mantissas, weight.mantissas)
    )


def _reason(weight: Trained, is_integer: bool) -> str:
    format, most = weight.entry.variable.format, 8 if is_integer else MOST_BITS
    if not weight.entry.is_fixed_point:
        return f"LiteRT has no type for {format}"
    if weight.entry.bits > most:
        return f"they have {weight.entry.bits} bits, and this kind of file takes {most}"
    return (
        "the model does not use them as they are, with one exponent for each output channel or for "
        "all"
    )


def of_float_ops(file: File, model: keras.Model, edges: set[Any]) -> list[str]:
    """Names the layers that an integer file computes in float32, apart from the ops of `edges`."""
    found = []
    for graph in file.graphs:
        for op in graph.ops:
            sides = [[i for i in side if i >= 0] for side in (op.inputs, op.outputs)]
            is_float = all(any(graph.dtype(i) == "float32" for i in side) for side in sides)
            if is_float and graph.kind(op) not in ends.CONVERSIONS and op not in edges:
                found.append(ends.Op.of(graph, op))
    note = f"LiteRT has no integer kernel for part of {listed(model, found)}. That runs in float32."
    return [note] if found else []


def of_obstacles(ops: str, types: ends.Types) -> str:
    return (
        f"A file with {types} cannot be written, because LiteRT needs float32 for part of {ops}. "
        f"Change those layers, or leave both types at 'float32'."
    )


def of_refusal(
    faults: list[Fault], tolerance: float, is_integer: bool, forced: str, types: ends.Types
) -> str:
    """Says what the check measured and what to do. `forced` lists ops that `types` quantizes."""
    if forced:
        advice = (
            f"With {types}, {forced} would lose too much in 8 bits. Do that work outside the "
            f"model, or leave that end at 'float32'."
        )
    elif is_integer:
        advice = (
            "One 8-bit scale for a whole tensor of activations is too coarse for this model. Give "
            "values of different sizes layers of their own, or leave out `calibration_inputs`."
        )
    else:
        advice = "That sample may not be typical, so check the file's accuracy on real ones."
    inputs = "calibration samples" if is_integer else "one made-up sample"
    enough = (math.floor(100 * max(fault.tolerance for fault in faults)) + 1) / 100
    return (
        f"The file is further from the model than the tolerance of {tolerance} allows, and is not "
        f"published. On {inputs}, {'; '.join(fault.text for fault in faults)}. {advice} To accept "
        f"the file as it is, pass `tolerance={enough}`."
    )


def listed(model: keras.Model, ops: list[ends.Op]) -> str:
    """Lists the kinds of these ops, by the layer that each comes from."""
    names = {layer.name for layer in tree.layers_in(model) if layer is not model}
    found: dict[str, set[str]] = {}
    for kind, result in ops:
        path = result.decode(errors="replace").split(";")[0]
        found.setdefault(_layer_in(path, names), set()).add(kind)
    return ", ".join(f"{name!r} ({', '.join(sorted(kinds))})" for name, kinds in found.items())


def _layer_in(path: str, names: set[str]) -> str:
    """The layers in a node's path. TensorFlow numbers a layer's scope when it runs again."""
    scopes = [s if s in names else re.sub(r"_\d+$", "", s) for s in path.split("/")[:-1]]
    return "/".join(scope for scope in scopes if scope in names) or path


def of_channels(output: str, axis: int, channels: list[int], error: float) -> str:
    listed = ", ".join(map(str, channels[:_MOST_LISTED]))
    listed += f" and {len(channels) - _MOST_LISTED} more" if channels[_MOST_LISTED:] else ""
    return (
        f"in output {output!r}, the error of channel{'s' if channels[1:] else ''} {listed} (axis "
        f"{axis}) is up to {error:.0%} of the channel's own spread"
    )


def of_error(error: float) -> str:
    return f"the outputs differ from the model's by {error:.1%} (relative L2 error)"
