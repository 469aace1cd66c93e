"""The steps from a model to the checked content of a file."""

from typing import Any

import keras
import numpy as np

from tf_lowprec.export import signature, trial
from tf_lowprec.export.litert import calibration, conversion, integers, report
from tf_lowprec.export.litert.flatbuffer import File
from tf_lowprec.export.litert.interpreter import answers
from tf_lowprec.export.litert.mantissas import Catalogue
from tf_lowprec.export.litert.restoring import restore
from tf_lowprec.export.weights import Entry
from tf_lowprec.inspection.batches import batches_of

_TRIALS = 32  # Calibration samples that the file is tried on.
_NOTABLE_ERROR = 0.2


def build(
    model: keras.Model, weights: list[Entry], calibration_inputs: Any, input_signature: Any
) -> tuple[bytes, list[str]]:
    """The file's content, and what the user should know about it."""
    is_integer = calibration_inputs is not None
    batches = batches_of(calibration_inputs, calibration.ARGUMENT) if is_integer else [None]
    specs = signature.input_specs(model, input_signature, batches[0])
    samples = calibration.samples(specs, batches) if is_integer else []
    converted = conversion.convert(model, weights, specs, is_integer)
    content = integers.quantized(converted.content, samples) if is_integer else converted.content
    specs, file, catalogue = converted.specs, File(content), Catalogue(weights)
    file.keep_names([spec.name for spec in keras.tree.flatten(specs)], converted.outputs)
    restore(file, catalogue, hybrid=not is_integer)
    notes = [*converted.notes, *report.of_weights(catalogue, is_integer)]
    notes += report.of_float_ops(file, model) if is_integer else []
    content = file.packed()

    first = samples[0] if samples else trial.made_up_request(model, specs)
    if first is None:
        raise ValueError(
            f"The file has to be run once, and {model.name!r} refuses made-up inputs. Pass an "
            f"`input_signature` with fixed sizes, or `calibration_inputs`."
        )
    requests = [first, *samples[1:_TRIALS]]
    got = list(answers(content, requests))
    wanted = [trial.expected(model, specs, request) for request in requests]
    error = trial.error(_joined(got), _joined(wanted))
    if error == np.inf:
        raise ValueError("The converted file answers with NaN, or in the wrong shape.")
    if error > _NOTABLE_ERROR and not converted.is_random:
        notes.append(report.of_error(error, is_integer))
    return content, notes


def _joined(answers: list[trial.Arrays]) -> trial.Arrays:
    return {name: np.concatenate([np.ravel(a[name]) for a in answers]) for name in answers[0]}
