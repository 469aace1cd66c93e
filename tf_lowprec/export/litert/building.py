"""The steps from a model to the checked content of a file."""

import dataclasses
from typing import Any

import keras

from tf_lowprec.export import adapters, signature
from tf_lowprec.export.litert import (
    calibration,
    check,
    conversion,
    ends,
    integers,
    mantissas,
    report,
)
from tf_lowprec.export.litert.flatbuffer import File
from tf_lowprec.export.litert.operands import locate
from tf_lowprec.export.litert.restoring import restore
from tf_lowprec.export.trial import Arrays
from tf_lowprec.export.weights import Entry, entry_of
from tf_lowprec.inspection.batches import batches_of


def build(
    model: keras.Model,
    variables: dict[str, keras.Variable],
    calibration_inputs: Any,
    input_signature: Any,
    types: ends.Types,
    tolerance: float,
) -> tuple[bytes, list[str]]:
    """Returns the file's content and what the user should know of it, unless it fails its check."""
    is_integer, adapted = calibration_inputs is not None, adapters.adapted_in(model)
    conversion.check_size(variables.values())
    batches = batches_of(calibration_inputs, calibration.ARGUMENT) if is_integer else [None]
    specs = signature.input_specs(model, input_signature, batches[0])
    samples = calibration.samples(specs, batches) if is_integer else []
    weights = adapters.merged_on_grid([entry_of(*pair) for pair in variables.items()], adapted)
    with adapters.switched_off(adapted):
        converted = conversion.convert(model, weights, specs, is_integer)
    content, notes, forced = rewritten(converted, model, weights, samples, types)
    converted = dataclasses.replace(converted, content=content)  # This frees the float file.
    if faults := check.faults(model, converted, samples, tolerance):
        raise ValueError(report.of_refusal(faults, tolerance, is_integer, forced, types))
    return content, [*converted.notes, *notes]


def rewritten(
    converted: conversion.Converted,
    model: keras.Model,
    weights: list[Entry],
    samples: list[Arrays],
    types: ends.Types = ends.FLOATS,
) -> tuple[bytes, list[str], str]:
    """Puts the trained mantissas into the converter's file. With `samples`, it is an integer file.

    Returns the content, the notes, and a list of the ops that only `types` keeps out of float32.
    """
    is_integer, kernels = bool(samples), mantissas.kernels(weights)
    names = [spec.name for spec in keras.tree.flatten(converted.specs)], converted.outputs
    file = File(converted.content)
    file.keep_names(*names)
    # The weights are found in the float file, whose constants are still exact.
    operands = locate(file, converted.provenance, kernels, 8 if is_integer else mantissas.MOST_BITS)
    forced = ""
    if is_integer:
        quantized = integers.quantized(file, samples, types)
        forced = report.listed(model, quantized.forced)
        file = quantized.file
        file.keep_names(*names)
        operands = {op: operands[old] for op, old in quantized.origins.items() if old in operands}
    restore(file, operands, hybrid=not is_integer)
    notes = report.of_weights(list(kernels.values()), is_integer)
    if types != ends.FLOATS:
        ends.retype(file.main, types)
        if left := ends.float_ops(file, quantized.edges, types):
            raise ValueError(report.of_obstacles(report.listed(model, left), types))
    elif is_integer:
        notes += report.of_float_ops(file, model, quantized.edges)
    return file.packed(), notes, forced
