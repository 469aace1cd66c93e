"""Runs a file beside its model before it is published."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec import reading
from tf_lowprec.export import serving_function, trial
from tf_lowprec.export.litert import calibration, report
from tf_lowprec.export.litert.conversion import Converted
from tf_lowprec.export.litert.flatbuffer import PRODUCTS, File, Graph
from tf_lowprec.export.litert.interpreter import answers
from tf_lowprec.export.trial import Arrays

_TRIALS = 32  # The calibration samples that the file is tried on.
_STEPS = 3  # How often a file with a state is given the made-up sample.
_NOTABLE_ERROR = 0.2  # Of a whole output, relative to its norm.
_NOTABLE_CHANNEL_ERROR = 0.3  # Of one channel, relative to its standard deviation.
_LEAST_VALUES = 8  # Fewer values of a channel say too little about its spread.
# A probability is judged against at least this spread, since a class may never be likely.
_PROBABILITY_SPREAD = 0.2


def notes(
    content: bytes, model: keras.Model, converted: Converted, samples: list[Arrays]
) -> list[str]:
    """Says where the file is far from the model. An integer file comes with its `samples`."""
    graph = File(content).main
    requests = _requests(graph, model, converted.specs, samples)
    got = list(answers(content, requests))
    wanted = _expected(model, converted.specs, requests)
    error = trial.error(_joined(got), _joined(wanted))
    if error == np.inf:
        raise ValueError("The converted file answers with NaN, or in the wrong shape.")
    if converted.is_random:
        return []
    found = [report.of_error(error, bool(samples))] if error > _NOTABLE_ERROR else []
    for name, index in zip(converted.outputs, graph.graph.outputs, strict=True):
        if samples and graph.dtype(index) == "float32":
            last = {graph.kind(op) for op in graph.upstream([index], stop=PRODUCTS)}
            sides = ([answer[name] for answer in side] for side in (got, wanted))
            found += _of_channels(name, *sides, bool(last & {"SOFTMAX", "LOGISTIC"}))
    return found


def _requests(graph: Graph, model: keras.Model, specs: Any, samples: list[Arrays]) -> list[Arrays]:
    has_state = any(graph.kind(op) == "VAR_HANDLE" for op in graph.ops)
    if samples:
        return samples[:_TRIALS] if has_state else calibration.some(samples, _TRIALS)
    if (request := trial.made_up_request(model, specs)) is None:
        raise ValueError(
            f"The file has to be run once, and {model.name!r} refuses made-up inputs. Pass an "
            f"`input_signature` with fixed sizes, or `calibration_inputs`."
        )
    return [request] * (_STEPS if has_state else 1)


def _expected(model: keras.Model, specs: Any, requests: list[Arrays]) -> list[Arrays]:
    """The model's answers with float activations.

    As in the file, a state passes from each request to the next. The scope holds that state, so the
    model's own stays as it is.
    """
    found = []
    with keras.StatelessScope():
        for request in requests:
            inputs = {name: tf.constant(x) for name, x in request.items()}
            outputs = serving_function.infer(model, reading.ON_GRID, specs, inputs)
            found.append({name: y.numpy() for name, y in outputs.items()})
    return found


def _joined(answers: list[Arrays]) -> Arrays:
    return {name: np.concatenate([np.ravel(a[name]) for a in answers]) for name in answers[0]}


def _of_channels(
    name: str, got: list[np.ndarray], wanted: list[np.ndarray], has_probabilities: bool
) -> list[str]:
    """Names the channels of one output whose error is large beside their own spread.

    Channels lie along the last axis, or along the shortest in a channels-first output.
    """
    got, wanted = ([y.reshape(-1, 1) if y.ndim < 2 else y for y in side] for side in (got, wanted))
    shape = wanted[0].shape
    for axis in dict.fromkeys([len(shape) - 1, 1 + int(np.argmin(shape[1:]))]):
        if not shape[axis] or any(y.shape[axis] != shape[axis] for y in [*got, *wanted]):
            continue
        rows = (
            np.concatenate([np.moveaxis(y, axis, -1).reshape(-1, shape[axis]) for y in side])
            for side in (got, wanted)
        )
        errors = _channel_errors(*rows, has_probabilities)
        if len(channels := np.flatnonzero(errors > _NOTABLE_CHANNEL_ERROR)):
            return [report.of_channels(name, axis, channels.tolist(), errors.max())]
    return []


def _channel_errors(got: np.ndarray, wanted: np.ndarray, has_probabilities: bool) -> np.ndarray:
    """The root-mean-square error of each column, over the column's spread."""
    if len(wanted) < _LEAST_VALUES:
        return np.zeros(wanted.shape[1])
    is_finite = np.isfinite(wanted).all(0)
    got, wanted = (np.where(is_finite, y, 0) for y in (got, wanted))
    spreads, low, high = wanted.std(0, dtype=float), wanted.min(0), wanted.max(0)
    # A channel that is constant, or that a ReLU mostly holds at its lowest value, has no spread to
    # speak of. It is judged against that of the whole output.
    is_idle = np.mean(wanted - low <= 1e-5 * np.abs(low), 0) > 0.5
    spreads = np.where(is_idle, np.maximum(spreads, wanted.std(dtype=float)), spreads)
    if has_probabilities:
        spreads = np.maximum(spreads, _PROBABILITY_SPREAD * ((low >= 0) & (high <= 1)))
    errors = np.sqrt(np.square(got - wanted).mean(0, dtype=float))
    return np.divide(errors, spreads, out=np.zeros_like(errors), where=spreads > 0)
