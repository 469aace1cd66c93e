"""Finds where rounding loses too much, on one batch. `fit`, the monitor and `compare` report it."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec.inspection.batches import Batch
from tf_lowprec.measure import effects, limits, portions
from tf_lowprec.measure.error import NoOutputsError, NotFiniteError, OutputError, sampled
from tf_lowprec.measure.probe import Probe, attached
from tf_lowprec.weights import shelf
from tf_lowprec.weights.weight_scope import Mode

_LISTED = 5
_WIPED = {"input": "channels_lost", "gradient": "gradients_lost", "table": "rows_lost"}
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
    quantizers = [quantizer for name, quantizer in effects.rounding_layers(model) if name in layers]
    if any(each.is_adaptive or each.plan.is_measured for each in quantizers):
        return "Give such layers more bits in `overrides`, or leave them in float32 with `None`."
    return (
        "Convert the float model with the default recipe, as in `quantize_model(model)`, which "
        "widens such layers. Or give them more bits in `overrides`."
    )


def in_training(model: keras.Model, batch: Batch) -> list[Finding]:
    """Runs a converted model forward and back on a portion of a batch, and changes nothing.

    The outputs are compared with those of the unrounded weights, as far as they are still known.
    """

    def examined(part: Batch) -> list[Finding]:
        x, y, weights = part

        def loss(outputs: Any) -> Any:
            # A `train_step` of the user's may need no compiled loss, or other targets.
            with contextlib.suppress(Exception):
                return model.compute_loss(x, y, outputs, weights)

        with effects.on_batch_statistics(model) as in_batches:
            limit = limits.OUTPUTS_IN_BATCHES if in_batches else limits.OUTPUTS
            has_tape = portions.allows_tape(model, x)
            return _examined(model, x, effects.UNROUNDED, limit, loss if has_tape else None)

    return _on_a_portion(model, keras.utils.unpack_x_y_sample_weight(batch), examined)


def in_inference(model: keras.Model, x: Batch, in_float: Mode) -> list[Finding]:
    """Does what `in_training` does without gradients, against the float model's weights."""
    return _on_a_portion(
        model, (x,), lambda part: _examined(model, part[0], in_float, limits.OUTPUTS, None)
    )


def _on_a_portion(
    model: keras.Model, batch: tuple[Any, ...], examine: Callable[[Any], list[Finding]]
) -> list[Finding]:
    """Examines the least portion of a batch that the model takes. Its inputs come first."""
    failure = None
    for part in portions.lengths(model, batch[0], batch, portions.in_a_look(model)):
        try:
            return examine(portions.first_samples(model, part[0], part))
        except NotFiniteError:
            raise
        except Exception as error:  # The model may take no shorter samples.
            failure = error if part is batch else None
    if failure is not None:
        raise failure
    return []


def _examined(model: keras.Model, x: Batch, exact: Mode, limit: float, loss: Any) -> list[Finding]:
    """Probes each layer's rounding, and judges the outputs' error.

    Only if that is too large are the layers behind it looked for.
    """
    # Every probe's gradient leads to this. The weights' gradients would all be in memory at once.
    token, error = tf.zeros(()), OutputError()
    tape = tf.GradientTape(watch_accessed_variables=False)
    probes = {name: Probe(each, token=token) for name, each in effects.rounding_layers(model)}
    with attached(probes.values()), keras.StatelessScope(collect_losses=True):
        with tape if loss else contextlib.nullcontext():
            if loss:
                tape.watch(token)
            outputs = model(x, training=False)
            value = loss and loss(outputs)
        outputs = sampled(outputs)
        if value is not None:
            tape.gradient(value, token)
    del tape, value
    with effects.naming_the_cause(model, x, exact):
        error.add(effects.outputs_of(model, exact, x), outputs)
    with contextlib.suppress(NoOutputsError):
        if error.relative() > limit:
            return [*_wiped(probes), *_spoiled(model, x, exact, error.relative())]
    return _wiped(probes)


def _spoiled(model: keras.Model, x: Batch, exact: Mode, error: float) -> list[Finding]:
    with shelf.opened(is_optional=True) as own:  # The tape keeps all floats that it has seen.
        shelved = dataclasses.replace(
            exact,
            weights=lambda weight: own.keep(exact.weights(weight)),
            rows=(rows := exact.rows) and (lambda weight, ids: own.keep(rows(weight, ids))),
        )
        found = effects.by_layer(model, [x], shelved, effects.ROUNDED).changes
    changes = {name: found.get(id(each.layer), 0) for name, each in effects.rounding_layers(model)}
    worst = sorted(changes, key=lambda name: -changes[name])
    named = [name for name in worst if changes[name] >= changes[worst[0]] / 3]
    return [Finding("outputs", named, error)] if named else []


def _wiped(probes: dict[str, Probe]) -> list[Finding]:
    measured = {name: probe.ratios() for name, probe in probes.items()}
    findings = []
    for kind, key in _WIPED.items():
        shares = {
            name: share
            for name, own in measured.items()
            if (share := own[key] or 0) > limits.IN_A_LOOK[key]
            if kind != "gradient" or (own["gradients_zeroed"] or 0) > limits.ZEROED
        }
        layers = sorted(shares, key=lambda name: -shares[name])
        findings += [Finding(kind, layers, shares[layers[0]])] if layers else []
    return findings
