"""Runs the stock converter on a model's decoded weights."""

import contextlib
import dataclasses
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.export import rewriting, serving_function, trial
from tf_lowprec.export.litert import front
from tf_lowprec.export.litert.provenance import Provenance
from tf_lowprec.export.weights import Entry
from tf_lowprec.inspection import tree
from tf_lowprec.weights import weight_scope
from tf_lowprec.weights.variables import Weight

_MOST_UNROLLED = 128


@dataclasses.dataclass(frozen=True)
class Converted:
    """A float file. Its `specs` may have a fixed batch size where the model's had none."""

    content: bytes
    specs: Any
    outputs: list[str]
    provenance: Provenance
    is_random: bool
    notes: list[str]


def convert(model: keras.Model, weights: list[Entry], specs: Any, is_integer: bool) -> Converted:
    flat, notes, outputs = keras.tree.flatten(specs), list[str](), list[str]()
    recurrent = [x for x in tree.layers_in(model) if isinstance(x, keras.layers.RNN)]
    looping = [x for x in recurrent if not x.unroll and not _can_unroll(x, flat)]
    if looping and any(spec.shape[0] is None for spec in flat):
        flat = [tf.TensorSpec([s.shape[0] or 1, *s.shape[1:]], s.dtype, s.name) for s in flat]
        specs = keras.tree.pack_sequence_as(specs, flat)
        notes.append(
            f"The file takes one sample at a time: LiteRT needs a fixed batch size for the loop of "
            f"{looping[0].name!r}. `input_signature` can fix another."
        )
    if looping and is_integer:
        raise ValueError(
            f"LiteRT cannot calibrate the loop of {looping[0].name!r}. Give the model a fixed "
            f"length of at most {_MOST_UNROLLED} steps, or leave out `calibration_inputs`."
        )

    claimed = [entry.variable for entry in weights if isinstance(entry.variable, Weight)]
    values = {id(weight): weight.on_grid().numpy() for weight in claimed}
    formats = {} if is_integer else front.formats(model)
    nodes: dict[str, int] = {}

    def serve(inputs: serving_function.Tensors) -> serving_function.Tensors:
        constants = {key: tf.constant(array) for key, array in values.items()}
        nodes.update({x.op.name: key for key, x in constants.items() if x.shape.rank > 1})
        results = serving_function.infer(model, _mode(constants, formats), specs, inputs)
        outputs[:] = results
        return results

    with tempfile.TemporaryDirectory() as name:
        with _unrolled([x for x in recurrent if not x.unroll and x not in looping]):
            traced = serving_function.trace(serve, specs)
        directory = Path(name)
        serving_function.save(tf.Module(), model, traced, specs, directory)
        with rewriting.opened(directory) as meta:
            rewriting.allow_inlining(meta)
            rewriting.expand_for_new_axes(meta)
            rewriting.broadcast_channels_first_biases(meta)
        content = _run_converter(directory)
    graph_def = traced.graph.as_graph_def()
    results = {name: y.op.name for name, y in traced.structured_outputs.items()}
    provenance = Provenance(graph_def, nodes, results)
    return Converted(content, specs, outputs, provenance, trial.is_random(graph_def), notes)


def _mode(constants: dict[int, tf.Tensor], formats: dict[int, Any]) -> weight_scope.Mode:
    """Weights are constants, and only the layers with `formats` round their inputs."""

    def inputs(layer: keras.Layer, x: Any) -> Any:
        return front.rounded(x, formats[id(layer)]) if id(layer) in formats else x

    return weight_scope.Mode(lambda weight: constants[id(weight)], False, inputs)


def _can_unroll(layer: keras.layers.RNN, inputs: list[tf.TensorSpec]) -> bool:
    shape = _internals.build_shape(layer)
    steps = shape[1] if isinstance(shape, tuple | list) and len(shape) > 1 else None
    is_fixed = all(spec.shape[1:].is_fully_defined() for spec in inputs)
    return is_fixed and isinstance(steps, int) and steps <= _MOST_UNROLLED


@contextlib.contextmanager
def _unrolled(layers: list[keras.layers.RNN]) -> Iterator[None]:
    try:
        for layer in layers:
            layer.unroll = True
        yield
    finally:
        for layer in layers:
            layer.unroll = False


def _run_converter(directory: Path) -> bytes:
    converter = tf.lite.TFLiteConverter.from_saved_model(str(directory))
    _internals.keep_input_scales_out_of_kernels(converter)
    try:
        return converter.convert()
    except Exception as failure:  # Its `ConverterError` is private, and derives from no other.
        raise ValueError(f"LiteRT cannot convert the model: {_cause(failure)}") from None


def _cause(failure: Exception) -> str:
    """The first complaints of the converter, whose message ends in a dump of the graph."""
    pattern = r"""error: loc\(.*?"([^"@]*/[^"@]*)[@"].*\): '(?:tf\.)?([\w.]+)' op (.*)"""
    found = dict.fromkeys(
        f"{where!r} needs {op}, which "
        + ("is no built-in op" if "flex op" in problem else problem.strip())
        for where, op, problem in re.findall(pattern, str(failure))
    )
    return "; ".join(list(found)[:5]) or trial.reason(failure)
