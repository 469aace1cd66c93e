"""Runs a file beside its model before it is published."""

from collections.abc import Iterator

import keras
import numpy as np

from tf_lowprec.export import trial
from tf_lowprec.export.litert import calibration, channels, report
from tf_lowprec.export.litert.conversion import Converted
from tf_lowprec.export.litert.flatbuffer import PRODUCTS, File, Graph
from tf_lowprec.export.litert.interpreter import answers
from tf_lowprec.export.trial import Arrays
from tf_lowprec.inspection.batches import Specs

_TRIALS = 32  # The calibration samples that the file is tried on.
_STEPS = 3  # How often a file with a state is given the made-up sample.
_CHANNEL_SLACK = 1.5  # How many times the tolerance a channel may be off, over its own spread.
# A probability is judged against at least this spread, since its class may never be likely.
_LEAST_SPREADS = {"SOFTMAX": 0.2, "LOGISTIC": 0.05}


def faults(
    model: keras.Model, converted: Converted, samples: list[Arrays], tolerance: float
) -> list[report.Fault]:
    """Finds where the file is too far from the model. An integer file comes with its `samples`."""
    graph = File(converted.content).main
    requests = _requests(graph, model, converted.specs, samples)
    got = list(answers(converted.content, requests))
    wanted = trial.expected(model, converted.specs, requests)
    if np.inf in map(trial.error, got, wanted):
        raise ValueError("The converted file answers with NaN, or in the wrong shape.")
    if converted.is_random:
        return []
    error = trial.error(_joined(got), _joined(wanted))
    found = [report.Fault(report.of_error(error), error)] if error > tolerance else []
    for name, index in zip(converted.outputs, graph.graph.outputs, strict=True):
        if samples and (graph.dtype(index) == "float32" or graph.scales(index) is not None):
            last = graph.upstream([index], stop=PRODUCTS)
            least = max((_LEAST_SPREADS.get(graph.kind(op), 0) for op in last), default=0)
            ours, right = [a[name] for a in got], [a[name] for a in wanted]
            found += _of_channels(name, ours, right, least, tolerance)
    return found


def _requests(
    graph: Graph, model: keras.Model, specs: Specs, samples: list[Arrays]
) -> list[Arrays]:
    has_state = any(graph.kind(op) == "VAR_HANDLE" for op in graph.ops)
    if samples:
        return samples[:_TRIALS] if has_state else calibration.some(samples, _TRIALS)
    if (request := trial.made_up_request(model, specs)) is None:
        raise ValueError(
            f"The file has to be run once, and {model.name!r} refuses made-up inputs. Pass an "
            f"`input_signature` with fixed sizes, or `calibration_inputs`."
        )
    return [request] * (_STEPS if has_state else 1)


def _joined(answers: list[Arrays]) -> Arrays:
    return {name: np.concatenate([np.ravel(a[name]) for a in answers]) for name in answers[0]}


def _of_channels(
    name: str, got: list[np.ndarray], wanted: list[np.ndarray], least: float, tolerance: float
) -> Iterator[report.Fault]:
    """Names the channels of one output whose error is large beside their own spread.

    A channel between 0 and 1 counts as spreading at least as far as `least`.
    """
    for axis in channels.axes(wanted):
        ours, right = channels.columns(got, axis), channels.columns(wanted, axis)
        spreads = channels.spreads(right)
        judged = np.flatnonzero(spreads > 0)
        ours, right = ours[:, judged], right[:, judged]
        errors = np.sqrt(np.square(ours - right, dtype=float).mean(0))
        errors /= np.maximum(spreads[judged], least * ((right >= 0) & (right <= 1)).all(0))
        needed = errors / _CHANNEL_SLACK
        if len(wrong := judged[needed > tolerance]):
            text = report.of_channels(name, axis, wrong.tolist(), errors.max())
            yield report.Fault(text, needed.max())
