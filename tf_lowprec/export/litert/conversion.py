"""Runs the stock converter on a model's decoded weights."""

import dataclasses
import gc
import math
import re
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _heap, _internals, _scopes
from tf_lowprec.export import rewriting, serving_function, trial
from tf_lowprec.export.litert import front
from tf_lowprec.export.litert.provenance import Provenance
from tf_lowprec.export.weights import Entry
from tf_lowprec.inspection import tree
from tf_lowprec.inspection.batches import Specs
from tf_lowprec.weights import weight_scope
from tf_lowprec.weights.variables import Weight

_MOST_UNROLLED = 128
_MOST_BYTES = 2**31  # A flatbuffer's offsets have 31 bits.


@dataclasses.dataclass(frozen=True)
class Converted:
    """A file, at first a float one. Its `specs` may fix a batch size that the model left free."""

    content: bytes
    specs: Any
    outputs: list[str]
    provenance: Provenance
    is_random: bool
    notes: list[str]


def check_size(variables: Iterable[keras.Variable]) -> None:
    """Refuses a model whose float file, which comes before the int8 one, would be too large."""
    if 4 * (count := sum(math.prod(variable.shape) for variable in variables)) >= _MOST_BYTES:
        raise ValueError(
            f"The model has {count:,} weights, and `export_litert` takes fewer than "
            f"{_MOST_BYTES // 4:,}: it starts from a float32 file, and the limit of that format is "
            f"2 GB. Export the model in parts, or use `export_saved_model`."
        )


def convert(model: keras.Model, weights: list[Entry], specs: Specs, is_integer: bool) -> Converted:
    flat, notes = keras.tree.flatten(specs), list[str]()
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

    formats = {} if is_integer else front.formats(model)
    with tempfile.TemporaryDirectory() as directory:
        folder = Path(directory)
        with _scopes.changed([x for x in recurrent if x not in looping], "unroll", True):
            graph_def, nodes, results, fixed = _save(folder, model, weights, specs, formats)
        content = _run_converter(folder)
    provenance = Provenance(graph_def, nodes, results, fixed)
    return Converted(content, specs, list(results), provenance, trial.is_random(graph_def), notes)


def _save(
    directory: Path, model: keras.Model, weights: list[Entry], specs: Specs, formats: dict[int, Any]
) -> tuple[Any, dict[str, int], dict[str, str], list[str]]:
    """Writes a float SavedModel, and returns the arguments of its `Provenance`.

    The weights are variables, because every copy of a graph would copy constants too.
    """
    claimed = [entry for entry in weights if isinstance(entry.variable, Weight)]
    variables = {id(e.variable): tf.Variable(e.decoded(), trainable=False) for e in claimed}
    nodes: dict[str, int] = {}
    outputs: list[str] = []

    def serve(inputs: serving_function.Tensors) -> serving_function.Tensors:
        values = {key: tf.convert_to_tensor(variable) for key, variable in variables.items()}
        nodes.update({x.op.name: key for key, x in values.items() if x.shape.rank > 1})
        results = serving_function.infer(model, _mode(values, formats), specs, inputs)
        outputs[:] = results
        return results

    traced = serving_function.trace(serve, specs)
    serving_function.save(tf.Module(), model, traced, specs, directory)
    variables.clear()
    with rewriting.opened(directory) as meta:
        rewriting.allow_inlining(meta)
        rewriting.expand_for_new_axes(meta)
        rewriting.broadcast_channels_first_biases(meta)
    results = {name: traced.structured_outputs[name].op.name for name in outputs}
    captured = [x.op.name for x in traced.graph.internal_captures if x.dtype != tf.resource]
    return traced.graph.as_graph_def(), nodes, results, captured


def _mode(values: dict[int, tf.Tensor], formats: dict[int, Any]) -> weight_scope.Mode:
    """Weights read as `values`, and only the layers with `formats` round their inputs."""

    def read(weight: Weight) -> tf.Tensor:
        return values[id(weight)] if id(weight) in values else weight.stored()  # A merged adapter.

    def inputs(layer: keras.Layer, x: Any) -> Any:
        return front.rounded(x, formats[id(layer)]) if id(layer) in formats else x

    return weight_scope.Mode(read, False, inputs)


def _can_unroll(layer: keras.layers.RNN, inputs: list[tf.TensorSpec]) -> bool:
    shape = _internals.build_shape(layer)
    steps = shape[1] if isinstance(shape, tuple | list) and len(shape) > 1 else None
    is_fixed = all(spec.shape[1:].is_fully_defined() for spec in inputs)
    return is_fixed and isinstance(steps, int) and steps <= _MOST_UNROLLED


def _run_converter(directory: Path) -> bytes:
    converter = tf.lite.TFLiteConverter.from_saved_model(str(directory))
    _internals.keep_input_scales_out_of_kernels(converter)
    _internals.skip_repacking(converter)
    _release_memory()  # The trace held the float weights, and so did the converter's own load.
    try:
        return converter.convert()
    except Exception as failure:  # Its `ConverterError` is private, and derives from no other.
        raise ValueError(f"LiteRT cannot convert the model: {_cause(failure)}") from None


def _release_memory() -> None:
    """Frees what is unreachable. glibc would keep it in pieces that the converter cannot use."""
    gc.collect()
    _heap.trim()


def _cause(failure: Exception) -> str:
    """The first complaints of the converter, whose message ends in a dump of the graph."""
    pattern = r"""error: loc\(.*?"([^"@]*/[^"@]*)[@"].*\): '(?:tf\.)?([\w.]+)' op (.*)"""
    found = dict.fromkeys(
        f"{where!r} needs {op}, which "
        + ("is no built-in op" if "flex op" in problem else problem.strip())
        for where, op, problem in re.findall(pattern, str(failure))
    )
    return "; ".join(list(found)[:5]) or trial.reason(failure)
