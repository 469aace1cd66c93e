"""Each layer's formats, engine and stored bytes."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals, backend
from tf_lowprec.diagnostics import overview
from tf_lowprec.diagnostics.multiply_adds import integer_share
from tf_lowprec.diagnostics.table import render
from tf_lowprec.formats.precision import FLOAT32, describe
from tf_lowprec.inspection import kinds, tree
from tf_lowprec.layers import lora, rules
from tf_lowprec.layers.quantizer import LayerQuantizer, quantizer_of
from tf_lowprec.layers.rules import attention, blocked, integer, reversible
from tf_lowprec.layers.wrapper import QuantizeWrapper, display_name
from tf_lowprec.products import forms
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
    entries = list(_entries(model))
    rows = [entry.row for entry in entries]
    stored = sum(row["bytes"] for row in rows)
    as_float = sum(entry.float_bytes for entry in entries)
    lines = list(
        overview.totals(stored, as_float, integer_share(model), backend.obstacle_in(model))
    )
    lines += ["", render(rows)] if every_layer else overview.grouped(entries)
    result = Summary(rows, "\n".join(lines))
    if print_fn is not None:
        print_fn(str(result))
    return result


def _entries(model: keras.Model) -> Iterator[overview.Entry]:
    counted: set[int] = set()
    for ancestors, layer in tree.walk(model):
        variables = _internals.own_weights(layer) + _internals.own_state(layer)
        if isinstance(layer, QuantizeWrapper) or (tree.is_graph(layer) and not variables):
            continue
        quantizer = quantizer_of(layer)
        formats = quantizer.precision if quantizer and rules.rounds(quantizer) else FLOAT32
        own = [v for v in variables if id(v) not in counted]
        counted |= set(map(id, variables))
        notes = list(_notes(layer, quantizer))
        row = {
            "layer": display_name(ancestors, layer),
            "type": type(layer).__name__,
            "weights": describe(quantizer.weight_format if quantizer else None)
            if variables
            else "-",
            "activations": describe(formats.activations),
            "gradients": describe(formats.gradients),
            "engine": _engine(quantizer),
            "kernel": _kernel(quantizer, backend.for_model(model)),
            "bytes": sum(map(stored_bytes, stored_variables(own))),
            "note": "; ".join(notes),
        }
        if (
            variables
            and quantizer
            and quantizer.weight_format
            and quantizer.plan.engine != "integer"
        ):
            notes.append("the simulated engine stores float32; pass `engine='integer'`")
        values = sum(math.prod(v.shape) for v in own)
        yield overview.Entry(row, notes, 4 * values)


def stored_bytes(variable: keras.Variable) -> int:
    return math.prod(variable.shape) * tf.as_dtype(variable.dtype).size


def _engine(quantizer: LayerQuantizer | None) -> str:
    if quantizer is None or not rules.rounds(quantizer):
        return "-"
    return "integer" if quantizer.stores_integers else "simulated"


def _kernel(quantizer: LayerQuantizer | None, chosen: backend.Backend) -> str:
    """Names what multiplies the layer's operands in a training step."""
    if quantizer is None or not rules.rounds(quantizer) or quantizer.normalizes:
        return "-"
    layer = quantizer.layer
    if reversible.EMBEDDING.takes(quantizer):
        return f"lookup, {chosen.multiplier('matrix', quantizer.precision.formats)}"
    if isinstance(layer, keras.layers.Embedding):
        return "lookup"
    if kinds.is_projected_attention(layer) and _is_fused_attention(quantizer):
        _, activations, gradients = quantizer.precision.formats
        return chosen.multiplier("matrix", (activations, activations, gradients))
    if kinds.is_projected_attention(layer) and (formats := attention.integer_formats(quantizer)):
        return chosen.multiplier("batched", formats)
    if not integer.multiplies_mantissas(quantizer):
        return "float32"  # The layer's own code runs, on the rounded operands.
    return chosen.multiplier(forms.kind_of(layer), quantizer.precision.formats)


def _is_fused_attention(quantizer: LayerQuantizer) -> bool:
    layer = quantizer.layer
    is_stock = layer.built and _internals.AttentionParts(layer).is_stock
    return is_stock and attention.is_fused(quantizer)


def _unless_recognized(quantizer: LayerQuantizer | None) -> str:
    """Qualifies a note on other people's code, in which attention is found only when it runs."""
    is_sought = quantizer is not None and attention.is_fused(quantizer)
    return ", unless recognized as attention" if is_sought else ""


def _notes(layer: keras.Layer, quantizer: LayerQuantizer | None) -> Iterator[str]:
    if _internals.is_preprocessing(layer):
        yield "preprocessing is left in float"
    elif kinds.computes(layer) and (quantizer is None or quantizer.precision == FLOAT32):
        yield "left in float: overridden with None, or not wrapped"
    elif quantizer is not None and quantizer.normalizes and not rules.rounds(quantizer):
        yield "normalization runs in float: the next product rounds its input"
    elif quantizer is not None and rules.rounds(quantizer):
        yield from _rounded_notes(layer, quantizer)
    elif not layer.built and not isinstance(layer, keras.Model):
        yield "not built yet"
    elif isinstance(layer, keras.layers.RNN):
        yield (
            "its cell is rounded at every time step" if quantizer else "left in float with its cell"
        )
    elif _internals.own_state(layer):
        yield "left in float: its weights were created as not trainable"
    elif tree.children(layer):
        yield f"ops between its layers run in float{_unless_recognized(quantizer)}"
    else:
        yield "no weights: runs in float between rounded layers"


def _rounded_notes(layer: keras.Layer, quantizer: LayerQuantizer) -> Iterator[str]:
    if quantizer.normalizes:
        yield "normalization keeps float parameters and statistics"
        return
    if reason := quantizer.reason:
        yield reason
    if unset := [name for name, format in vars(quantizer.precision).items() if format is None]:
        yield f"its Precision leaves {' and '.join(unset)} in float"
    is_product = kinds.is_projected_attention(layer) or isinstance(layer, keras.layers.Embedding)
    if blocked.has_blocks(quantizer) and not (is_product or blocked.PRODUCT.takes(quantizer)):
        yield "its products are not known: blocks run along the channels in all of them"
    state = [v.name for v in _internals.own_state(layer)]
    if state:
        yield f"non-trainable state is not rounded: {', '.join(state)}"
    shared = map(weight_of, _internals.own_weights(layer))
    if owners := {w.owner.layer.name for w in shared if w is not None and w.owner is not quantizer}:
        yield f"shared weights have the format of {', '.join(sorted(owners))}"
    if (
        kinds.is_projected_attention(layer)
        and layer.built
        and not _internals.AttentionParts(layer).is_stock
    ):
        yield f"custom attention: its probabilities stay in float{_unless_recognized(quantizer)}"
    if lora.is_enabled(layer) and integer.multiplies_mantissas(quantizer):
        yield "LoRA's second adapter is multiplied in float"
    is_integer = quantizer.plan.engine == "integer"
    if is_integer and not quantizer.stores_integers and integer.multiplies_mantissas(quantizer):
        yield "no integer kernel is stored: floats on the grid are multiplied as mantissas"
    elif is_integer and not (
        kinds.is_projected_attention(layer) and _is_fused_attention(quantizer)
    ):
        obstacle = integer.obstacle_at(quantizer) or integer.product_obstacle_at(quantizer)
        yield from filter(None, [obstacle])
