"""Finds where rounding loses too much, on one batch. `fit`, the monitor and `compare` report it."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec.convert import effects
from tf_lowprec.formats.base import Format
from tf_lowprec.formats.layout import Layout, layout_of
from tf_lowprec.inspection import kinds, tree
from tf_lowprec.layers import hooks, rules
from tf_lowprec.layers.quantizer import LayerQuantizer, quantizer_of
from tf_lowprec.layers.wrapper import display_name
from tf_lowprec.rounding import on_grid
from tf_lowprec.weights.weight_scope import ON_GRID, Mode

# The share of an input's channels, or of a table's rows, that may lose most of their magnitude.
_MOST_CHANNELS = 0.5
# The share of a gradient's magnitude that may be lost, where most of its values round to zero. A
# softmax's gradient loses a quarter at the class-count rule's default `alpha`.
_MOST_LOST, _MOST_ZEROED = 0.25, 0.8
# The relative error that the outputs may have. Batch statistics magnify it harmlessly.
_MOST_ERROR, _MOST_ERROR_IN_BATCHES = 0.15, 0.45
_MOST_VALUES, _MOST_SAMPLES, _LISTED = 2**17, 4, 5
_PROBLEMS = {
    "input": "rounding wipes out up to {:.0%} of the input's channels",
    "gradient": "rounding wipes out up to {:.0%} of the gradient",
    "table": "rounding wipes out the gradient of up to {:.0%} of the ids in a batch",
    "outputs": "rounding changes the model's outputs by {:.0%}, and most of that arises here",
}
CURE = (
    "Convert the float model with `Precision.with_outliers()` and `example_inputs`, or give such "
    "layers more bits in `overrides`."
)


@dataclasses.dataclass(frozen=True)
class Finding:
    """One of the `_PROBLEMS`, with the layers that have it, the worst first."""

    kind: str
    layers: list[str]
    value: float

    def __str__(self) -> str:
        more = f" and {len(self.layers) - _LISTED} more" * (len(self.layers) > _LISTED)
        names = ", ".join(map(repr, self.layers[:_LISTED]))
        return f"{names}{more}: {_PROBLEMS[self.kind].format(self.value)}."


def report(findings: list[Finding]) -> str:
    """Writes the findings down, with their cure. Without any, the text is empty."""
    return " ".join([*map(str, findings), CURE]) if findings else ""


def in_training(model: keras.Model, x: Any, loss: Callable[[Any], Any]) -> list[Finding]:
    """Runs a converted model forward and back on a batch, and changes nothing.

    `loss` takes the model's outputs. If it returns `None`, gradients are not examined. The float
    weights are gone, so the outputs' error is that of the activations alone.
    """
    with effects.on_batch_statistics(model) as in_batches:
        with _gauged(model) as gauges, keras.StatelessScope(collect_losses=True):
            with tf.GradientTape() as tape:
                outputs = model(x, training=False)
                value = loss(outputs)
            if value is not None:
                tape.gradient(value, model.trainable_weights)
        del tape, value
        limit = _MOST_ERROR_IN_BATCHES if in_batches else _MOST_ERROR
        return _wiped(gauges) + _spoiled(model, x, outputs, ON_GRID, limit)


def in_inference(model: keras.Model, x: Any, in_float: Mode) -> list[Finding]:
    """Does what `in_training` does without gradients, against the float model's weights."""
    with _gauged(model) as gauges, keras.StatelessScope():
        outputs = model(x, training=False)
    return _wiped(gauges) + _spoiled(model, x, outputs, in_float, _MOST_ERROR)


def _spoiled(model: keras.Model, x: Any, outputs: Any, exact: Mode, limit: float) -> list[Finding]:
    """Judges the outputs' error. Only if that is too large are the layers behind it looked for."""
    if not (error := effects.error_of(outputs, model, x, exact)) > limit:
        return []
    found = effects.by_layer(model, [_few(model, x)], exact, effects.ROUNDED, "x").changes
    changes = {
        name: found.get(id(quantizer.layer), 0) for name, quantizer in rounding_layers(model)
    }
    worst = sorted(changes, key=lambda name: -changes[name])
    return [Finding("outputs", [n for n in worst if changes[n] >= changes[worst[0]] / 3], error)]


def _few(model: keras.Model, x: Any) -> Any:
    """Takes the first samples of a batch, unless the model's batch size is fixed."""
    is_fixed = any(each.shape[0] for each in getattr(model, "inputs", None) or ())
    return x if is_fixed else keras.tree.map_structure(lambda part: part[:_MOST_SAMPLES], x)


def rounding_layers(model: keras.Model) -> Iterator[tuple[str, LayerQuantizer]]:
    """Yields the name and the quantizer of each layer that rounds anything."""
    for ancestors, layer in tree.walk(model):
        if (quantizer := quantizer_of(layer)) is not None and rules.rounds(quantizer):
            yield display_name(ancestors, layer), quantizer


def _wiped(gauges: dict[str, "_Gauge"]) -> list[Finding]:
    findings = []
    for kind, limit in [
        ("input", _MOST_CHANNELS),
        ("gradient", _MOST_LOST),
        ("table", _MOST_CHANNELS),
    ]:
        shares = {name: gauge.share(kind) for name, gauge in gauges.items()}
        layers = sorted((n for n in shares if shares[n] > limit), key=lambda name: -shares[name])
        findings += [Finding(kind, layers, shares[layers[0]])] if layers else []
    return findings


@contextlib.contextmanager
def _gauged(model: keras.Model) -> Iterator[dict[str, "_Gauge"]]:
    """Gives each layer that rounds a gauge, in place of any probe of the monitor's."""
    gauges = {name: _Gauge(quantizer) for name, quantizer in rounding_layers(model)}
    with contextlib.ExitStack() as stack:
        for gauge in gauges.values():
            quantizer = gauge.quantizer
            stack.callback(setattr, quantizer, "probe", quantizer.probe)
            quantizer.probe = gauge
            if isinstance(quantizer.layer, keras.layers.Embedding):
                stack.callback(hooks.replace(quantizer.layer, "call", gauge.look_up))
        yield gauges


class _Gauge:
    """Measures what one layer's rounding takes away, in eager calls. It stands in for a `Probe`."""

    def __init__(self, quantizer: LayerQuantizer) -> None:
        self.quantizer = quantizer
        self._shares: dict[str, list[float]] = {"input": [], "gradient": [], "table": []}
        self._ids: Any = None

    def share(self, kind: str) -> float:
        """Returns the median over the layer's calls, such as a cell's steps."""
        return float(np.median(self._shares[kind] or 0))

    def look_up(self, own: Callable[..., Any], inputs: Any, *args: Any, **kwargs: Any) -> Any:
        """Stands in for an embedding's `call`, to learn which rows its gradient goes to."""
        self._ids = inputs
        return own(inputs, *args, **kwargs)

    def activation(self, x: tf.Tensor, layout: Layout | None) -> None:
        # Attention's weights are meant to leave most positions out.
        if tf.executing_eagerly() and not kinds.is_attention(self.quantizer.layer):
            exact, rounded = _rounded(x, self.quantizer.precision.activations, layout)
            self._shares["input"].append(_channels_lost(exact, rounded))

    def gradient(self, y: tf.Tensor, layout: Layout | None) -> tf.Tensor:
        ids, format = self._ids, self.quantizer.precision.gradients

        def measure(dy: tf.Tensor) -> tf.Tensor:
            g = tf.convert_to_tensor(dy)
            exact, rounded = _rounded(g, format, layout)
            is_wiped = np.count_nonzero(rounded) < (1 - _MOST_ZEROED) * np.count_nonzero(exact)
            lost = 1 - np.sum(rounded * np.sign(exact)) / np.abs(exact).sum() if is_wiped else 0
            self._shares["gradient"].append(lost)
            if format and getattr(ids, "shape", None) == g.shape[:-1]:
                distinct, rows = np.unique(np.ravel(ids), return_inverse=True)
                sums = tf.math.unsorted_segment_sum(
                    tf.reshape(g, [len(rows), -1]), rows, len(distinct)
                )
                parts = _rounded(sums, format.for_weight_gradient(), Layout((0,), (0,)))
                self._shares["table"].append(_channels_lost(*parts))
            return dy

        return tf.custom_gradient(lambda y: (y, measure))(y) if tf.executing_eagerly() else y


def _rounded(x: tf.Tensor, format: Format | None, layout: Layout | None) -> list[np.ndarray]:
    """Returns a sample of the values and of their rounding, with a column for each channel."""
    x, channels = tf.stop_gradient(x), layout_of(x, layout).channels
    last, count = range(-len(channels), 0), int(np.prod([x.shape[i] for i in channels]))
    found = []
    for each in (x, on_grid(x, format, tf.constant([0, 0]), layout)):
        rows = np.moveaxis(np.asarray(memoryview(each)), channels, last).reshape(-1, max(count, 1))
        # An odd stride does not keep to one position of the samples.
        found.append(rows[:: rows.size // max(_MOST_VALUES, 32 * count) | 1])
    return found


def _channels_lost(exact: np.ndarray, rounded: np.ndarray) -> float:
    """Finds the share of the channels in use that lose most of their magnitude."""
    size, kept = np.abs(exact).sum(0), (rounded * np.sign(exact)).sum(0)
    return float(np.mean((kept < size / 2)[size > 0])) if size.any() else 0
