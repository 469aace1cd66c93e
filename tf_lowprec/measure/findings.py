"""Finds where rounding loses too much, on one batch. `fit`, the monitor and `compare` report it."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec.formats.base import Format
from tf_lowprec.formats.layout import Layout, layout_of
from tf_lowprec.inspection import kinds
from tf_lowprec.layers import hooks
from tf_lowprec.layers.quantizer import LayerQuantizer
from tf_lowprec.measure import limits, portions, probe
from tf_lowprec.measure.error import NoOutputsError, NotFiniteError, OutputError, sampled
from tf_lowprec.rounding import on_grid
from tf_lowprec.weights.weight_scope import Mode

_MOST_VALUES, _LISTED = 2**17, 5
PROBLEMS = {
    "input": "rounding wipes out up to {:.0%} of the input's channels",
    "gradient": "rounding wipes out up to {:.0%} of the gradient",
    "table": "rounding wipes out the gradient of up to {:.0%} of the ids in a batch",
    "outputs": "rounding changes the model's outputs by {:.0%}, and most of that arises here",
}


@dataclasses.dataclass(frozen=True)
class Finding:
    """One of the `PROBLEMS`, with the layers that have it, the worst first."""

    kind: str
    layers: list[str]
    value: float

    def __str__(self) -> str:
        more = f" and {len(self.layers) - _LISTED} more" * (len(self.layers) > _LISTED)
        names = ", ".join(map(repr, self.layers[:_LISTED]))
        return f"{names}{more}: {PROBLEMS[self.kind].format(self.value)}."


def report(model: keras.Model, findings: list[Finding]) -> str:
    """Writes the findings down, with their cure. Without any, the text is empty."""
    layers = [name for finding in findings for name in finding.layers]
    return " ".join([*map(str, findings), cure(model, layers)]) if findings else ""


def cure(model: keras.Model, layers: list[str]) -> str:
    """Says what would help these layers, and has not been done already."""
    quantizers = [quantizer for name, quantizer in probe.rounding_layers(model) if name in layers]
    if any(each.is_adaptive or each.plan.is_measured for each in quantizers):
        return "Give such layers more bits in `overrides`, or leave them in float32 with `None`."
    return (
        "Convert the float model with the default recipe, as in `quantize_model(model)`, which "
        "widens such layers. Or give them more bits in `overrides`."
    )


def in_training(model: keras.Model, batch: Any) -> list[Finding]:
    """Runs a converted model forward and back on a portion of a batch, and changes nothing.

    The outputs are compared with those of the unrounded weights, as far as they are still known.
    """

    def examined(part: Any) -> list[Finding]:
        x, y, weights = part

        def loss(outputs: Any) -> Any:
            # A `train_step` of the user's may need no compiled loss, or other targets.
            with contextlib.suppress(Exception):
                return model.compute_loss(x, y, outputs, weights)

        with probe.on_batch_statistics(model) as in_batches:
            limit = limits.OUTPUTS_IN_BATCHES if in_batches else limits.OUTPUTS
            has_tape = portions.allows_tape(model, x)
            return _examined(model, x, probe.UNROUNDED, limit, loss if has_tape else None)

    return _on_a_portion(model, keras.utils.unpack_x_y_sample_weight(batch), examined)


def in_inference(model: keras.Model, x: Any, in_float: Mode) -> list[Finding]:
    """Does what `in_training` does without gradients, against the float model's weights."""
    return _on_a_portion(
        model, (x,), lambda part: _examined(model, part[0], in_float, limits.OUTPUTS, None)
    )


def _on_a_portion(
    model: keras.Model, batch: tuple[Any, ...], examine: Callable[[Any], list[Finding]]
) -> list[Finding]:
    """Examines the least portion of a batch that the model takes. Its inputs come first."""
    failure = None
    for part in portions.lengths(model, batch[0], batch):
        try:
            return examine(portions.first_samples(model, part[0], part))
        except NotFiniteError:
            raise
        except Exception as error:  # The model may take no shorter samples.
            failure = error if part is batch else None
    if failure is not None:
        raise failure
    return []


def _examined(model: keras.Model, x: Any, exact: Mode, limit: float, loss: Any) -> list[Finding]:
    """Gauges each layer's rounding, and judges the outputs' error.

    Only if that is too large are the layers behind it looked for.
    """
    # Every gauge's gradient leads to this. The weights' gradients would all be in memory at once.
    token, error = tf.zeros(()), OutputError()
    tape = tf.GradientTape(watch_accessed_variables=False)
    with _gauged(model, token) as gauges, keras.StatelessScope(collect_losses=True):
        with tape if loss else contextlib.nullcontext():
            if loss:
                tape.watch(token)
            outputs = model(x, training=False)
            value = loss and loss(outputs)
        outputs = sampled(outputs)
        if value is not None:
            tape.gradient(value, token)
    del tape, value
    with probe.naming_the_cause(model, x, exact):
        error.add(probe.outputs_of(model, exact, x), outputs)
    with contextlib.suppress(NoOutputsError):
        if error.relative() > limit:
            return [*_wiped(gauges), *_spoiled(model, x, exact, error.relative())]
    return _wiped(gauges)


def _spoiled(model: keras.Model, x: Any, exact: Mode, error: float) -> list[Finding]:
    found = probe.by_layer(model, [x], exact, probe.ROUNDED).changes
    changes = {name: found.get(id(each.layer), 0) for name, each in probe.rounding_layers(model)}
    worst = sorted(changes, key=lambda name: -changes[name])
    named = [name for name in worst if changes[name] >= changes[worst[0]] / 3]
    return [Finding("outputs", named, error)] if named else []


def _wiped(gauges: dict[str, "_Gauge"]) -> list[Finding]:
    findings = []
    for kind, limit in [
        ("input", limits.CHANNELS),
        ("gradient", limits.LOST),
        ("table", limits.CHANNELS),
    ]:
        shares = {name: gauge.share(kind) for name, gauge in gauges.items()}
        layers = sorted((n for n in shares if shares[n] > limit), key=lambda name: -shares[name])
        findings += [Finding(kind, layers, shares[layers[0]])] if layers else []
    return findings


@contextlib.contextmanager
def _gauged(model: keras.Model, token: tf.Tensor) -> Iterator[dict[str, "_Gauge"]]:
    """Gives each layer that rounds a gauge, in place of any probe of the monitor's."""
    gauges = {name: _Gauge(quantizer, token) for name, quantizer in probe.rounding_layers(model)}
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

    def __init__(self, quantizer: LayerQuantizer, token: tf.Tensor) -> None:
        self.quantizer, self._token = quantizer, token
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

        def measure(dy: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            g = tf.convert_to_tensor(dy)
            exact, rounded = _rounded(g, format, layout)
            is_wiped = np.count_nonzero(rounded) < (1 - limits.ZEROED) * np.count_nonzero(exact)
            lost = 1 - np.sum(rounded * np.sign(exact)) / np.abs(exact).sum() if is_wiped else 0
            self._shares["gradient"].append(lost)
            if format and getattr(ids, "shape", None) == g.shape[:-1]:
                distinct, rows = np.unique(np.ravel(ids), return_inverse=True)
                sums = tf.math.unsorted_segment_sum(
                    tf.reshape(g, [len(rows), -1]), rows, len(distinct)
                )
                parts = _rounded(sums, format.for_weight_gradient(), Layout((0,), (0,)))
                self._shares["table"].append(_channels_lost(*parts))
            return dy, tf.zeros(())

        if not tf.executing_eagerly():
            return y
        return tf.custom_gradient(lambda y, _: (tf.identity(y), measure))(y, self._token)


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
    is_finite = np.isfinite(exact).all(1)
    exact, rounded = exact[is_finite], rounded[is_finite]
    size, kept = np.abs(exact).sum(0), (rounded * np.sign(exact)).sum(0)
    return float(np.mean((kept < size / 2)[size > 0])) if size.any() else 0
