"""The steps from a model to the checked content of a file."""

from typing import Any

import keras

from tf_lowprec.export import signature
from tf_lowprec.export.litert import calibration, check, conversion, integers, mantissas, report
from tf_lowprec.export.litert.flatbuffer import File
from tf_lowprec.export.litert.operands import locate
from tf_lowprec.export.litert.restoring import restore
from tf_lowprec.export.trial import Arrays
from tf_lowprec.export.weights import Entry
from tf_lowprec.inspection.batches import batches_of


def build(
    model: keras.Model, weights: list[Entry], calibration_inputs: Any, input_signature: Any
) -> tuple[bytes, list[str]]:
    """The file's content, and what the user should know about it."""
    is_integer = calibration_inputs is not None
    batches = batches_of(calibration_inputs, calibration.ARGUMENT) if is_integer else [None]
    specs = signature.input_specs(model, input_signature, batches[0])
    samples = calibration.samples(specs, batches) if is_integer else []
    converted = conversion.convert(model, weights, specs, is_integer)
    content, notes = rewritten(converted, model, weights, samples)
    return content, [*converted.notes, *notes, *check.notes(content, model, converted, samples)]


def rewritten(
    converted: conversion.Converted, model: keras.Model, weights: list[Entry], samples: list[Arrays]
) -> tuple[bytes, list[str]]:
    """The converter's file with the trained mantissas in it. With `samples`, an integer file."""
    is_integer, kernels = bool(samples), mantissas.kernels(weights)
    names = [spec.name for spec in keras.tree.flatten(converted.specs)], converted.outputs
    file = File(converted.content)
    file.keep_names(*names)
    # The weights are found in the float file, whose constants are still exact.
    operands = locate(file, converted.provenance, kernels, 8 if is_integer else mantissas.MOST_BITS)
    if is_integer:
        quantized = integers.quantized(file, samples)
        file = quantized.file
        file.keep_names(*names)
        operands = {op: operands[old] for op, old in quantized.origins.items() if old in operands}
    restore(file, operands, hybrid=not is_integer)
    notes = report.of_weights(list(kernels.values()), is_integer)
    notes += report.of_float_ops(file, model, quantized.edges) if is_integer else []
    return file.packed(), notes
