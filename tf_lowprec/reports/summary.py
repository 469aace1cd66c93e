"""Each layer's formats, engine and stored bytes."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals, backend
from tf_lowprec.formats.precision import FLOAT32, Precision, describe
from tf_lowprec.inspection import tree
from tf_lowprec.layers import route
from tf_lowprec.layers.quantizer import LayerQuantizer, quantizer_of
from tf_lowprec.layers.reasons import Reason
from tf_lowprec.layers.route import Route
from tf_lowprec.layers.rules import attention
from tf_lowprec.layers.wrapper import QuantizeWrapper, display_name
from tf_lowprec.products.attention import covers
from tf_lowprec.reports import overview
from tf_lowprec.reports.multiply_adds import integer_share
from tf_lowprec.reports.overview import Note
from tf_lowprec.reports.table import render
from tf_lowprec.weights.integer import stored_variables
from tf_lowprec.weights.variables import weight_of


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """What `summary` returns. As a string, it is the text that was printed.

    Attributes:
        rows: A dict for each layer, with the keys `layer`, `type`, `weights`, `activations`,
            `gradients`, `engine`, `kernel`, `bytes` and `note`.
        stored_bytes: The sum of their bytes.
    """

    rows: list[dict[str, Any]]
    _text: str = ""

    @property
    def stored_bytes(self) -> int:
        return sum(row["bytes"] for row in self.rows)

    def __str__(self) -> str:
        return self._text

    def __repr__(self) -> str:
        return f"<Summary of {len(self.rows)} layers, {self.stored_bytes:,} bytes>"


def summary(
    model: keras.Model, print_fn: Callable[[str], Any] | None = print, *, every_layer: bool = False
) -> Summary:
    """Prints and returns a model's bytes, its integer share, what stays in float, and its formats.

    The share is counted in one call on a made-up sample, and is left out if the model refuses that.

    >>> model = keras.Sequential([keras.Input((64,)), keras.layers.Dense(10)])
    >>> report = lp.summary(lp.quantize_model(model, lp.Precision()), print_fn=None)
    >>> report.rows[0]["weights"], report.stored_bytes
    ('int8', 658)

    Args:
        model: Any Keras model or layer.
        print_fn: Takes the text. `None` prints nothing.
        every_layer: Whether to print a wide table with a row for each layer. Otherwise the text
            fits 100 columns, and layers that repeat share a line. `rows` always has every layer.
    """
    with route.noting() as taken:
        share = integer_share(model)
    entries = list(_entries(model, taken))
    rows = [entry.row for entry in entries]
    stored = sum(row["bytes"] for row in rows)
    as_float = sum(entry.float_bytes for entry in entries)
    lines = list(overview.totals(stored, as_float, share, backend.obstacle_in(model)))
    lines += ["", render(rows)] if every_layer else overview.grouped(entries)
    result = Summary(rows, "\n".join(lines))
    if print_fn is not None:
        print_fn(str(result))
    return result


def _entries(model: keras.Model, taken: dict[keras.Layer, list[Route]]) -> Iterator[overview.Entry]:
    """Describes each layer by the routes that it has `taken`, or else by that of a plain call."""
    counted: set[int] = set()
    for ancestors, layer in tree.walk(model):
        variables = _internals.own_weights(layer) + _internals.own_state(layer)
        if isinstance(layer, QuantizeWrapper) or (tree.is_graph(layer) and not variables):
            continue
        quantizer, routes = quantizer_of(layer), taken.get(layer) or [route.of(layer)]
        rounding = quantizer if routes[0].kernel else None
        formats = rounding.precision if rounding else FLOAT32
        weights = quantizer.weight_format if quantizer else None
        own = [v for v in variables if id(v) not in counted]
        counted |= set(map(id, variables))
        reasons = dict.fromkeys(each.reason for each in routes if each.reason)
        notes = list(_notes(rounding)) if rounding and not rounding.normalizes else []
        notes += [_explained(reason, layer, quantizer) for reason in reasons]
        kernels = dict.fromkeys(_kernel(each, formats, model) for each in routes)
        row = {
            "layer": display_name(ancestors, layer),
            "type": type(layer).__name__,
            "weights": describe(weights) if variables else "-",
            "activations": describe(formats.activations),
            "gradients": describe(formats.gradients),
            "engine": ("integer" if routes[0].stores_integers else "simulated")
            if rounding
            else "-",
            "kernel": ", ".join(kernels),
            "bytes": sum(map(stored_bytes, stored_variables(own))),
            # The engine has a column of its own.
            "note": "; ".join(note.text for note in notes if note.reason is not Reason.SIMULATED),
        }
        yield overview.Entry(row, notes, 4 * sum(math.prod(v.shape) for v in own))


def stored_bytes(variable: keras.Variable) -> int:
    return math.prod(variable.shape) * tf.as_dtype(variable.dtype).size


def _kernel(taken: Route, precision: Precision, model: keras.Model) -> str:
    """Names what multiplies a layer's operands in a training step."""
    kernel, (weights, activations, gradients) = taken.kernel, precision.formats
    if kernel is None or kernel == "elementwise":
        return "-"
    if kernel == "lookup" or kernel == "float":
        return "lookup" if kernel == "lookup" else "float32"
    if kernel == "attention" or taken.run is attention.projected:
        kernel, weights = "batched", activations
    return backend.for_model(model).multiplier(kernel, (weights, activations, gradients))


def _explained(reason: Reason, layer: keras.Layer, quantizer: LayerQuantizer | None) -> Note:
    # In other people's code, attention is found only when it runs.
    is_sought = quantizer is not None and covers(quantizer.precision)
    unless = ", unless recognized as attention" * is_sought
    text = reason.value.format(type=type(layer).__name__, unless=unless)
    return Note(text, reason not in (Reason.LOOP, Reason.UNBUILT), reason)


def _notes(quantizer: LayerQuantizer) -> Iterator[Note]:
    """Yields what is unusual about the formats of a layer that rounds."""
    layer, precision = quantizer.layer, quantizer.precision
    if quantizer.reason:
        yield Note(quantizer.reason, precision.activations is None)
    if unset := [name for name, format in vars(precision).items() if format is None]:
        yield Note(f"its Precision leaves {' and '.join(unset)} in float", True)
    if state := [v.name for v in _internals.own_state(layer)]:
        yield Note(f"non-trainable state is not rounded: {', '.join(state)}", True)
    shared = map(weight_of, _internals.own_weights(layer))
    if owners := {w.owner.layer.name for w in shared if w is not None and w.owner is not quantizer}:
        yield Note(f"shared weights have the format of {', '.join(sorted(owners))}", False)
