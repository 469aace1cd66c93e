"""Widens the layers on the default recipe that `fit`'s first batch shows to be spoiled."""

import dataclasses
from collections.abc import Callable

import keras

from tf_lowprec.formats.fixed_point import MAX_BITS, DynamicFixedPoint
from tf_lowprec.formats.precision import Precision, wide, with_wide_operands
from tf_lowprec.layers.quantizer import LayerQuantizer, quantizers_in
from tf_lowprec.measure import effects, findings, workers
from tf_lowprec.measure.findings import Finding
from tf_lowprec.optimizers.start import restart_accumulators

# A layer may need wider inputs, a wider gradient, and then floats.
_ROUNDS = 3


def is_due(model: keras.Model) -> bool:
    """Whether training has yet to start. A model that resumes goes on in the formats it has."""
    if not any(quantizer.is_adaptive for quantizer in quantizers_in(model)):
        return False
    weights = (weight for quantizer in quantizers_in(model) for weight in quantizer.weights)
    is_new = model.optimizer is None or not int(model.optimizer.iterations.numpy())
    return is_new or any(weight.remainder is not None for weight in weights)


def repaired(model: keras.Model, look: Callable[[], list[Finding]]) -> list[Finding]:
    """Looks at the batch and widens layers, in turn. Returns what is still found after that."""
    layers = [pair for pair in effects.rounding_layers(model) if pair[1].is_adaptive]
    places = [(kind, *pair) for pair in layers for kind in findings.PROBLEMS]
    for _ in range(_ROUNDS):
        found = look()
        values = {(each.kind, name): each.value for each in found for name in each.layers}
        figures = [values.get((kind, name), 0.0) for kind, name, _ in places]
        figures = workers.largest(model.distribute_strategy, figures)
        changed: list[LayerQuantizer] = []
        for (kind, _, quantizer), value in zip(places, figures, strict=True):
            if value and quantizer not in changed and _widen(quantizer, kind, value):
                changed.append(quantizer)
        if not changed:
            return found
        restart_accumulators(model.optimizer, [w for each in changed for w in each.weights])
    return look()


def _widen(quantizer: LayerQuantizer, kind: str, value: float) -> bool:
    """Takes the next step towards floats, if there is one."""
    own = quantizer.precision
    if kind in ("gradient", "table"):
        outcome, wider = "widened", dataclasses.replace(own, gradients=wide(own.gradients))
    else:
        outcome, wider = "widened", with_wide_operands(own)
    if wider == own:
        # Only 16 bits of an integer weight are known. A float variable holds as many as float32.
        weights = own.weights
        if isinstance(weights, DynamicFixedPoint) and not quantizer.stores_integers:
            weights = weights.widened(MAX_BITS, MAX_BITS)
        outcome, wider = "left in float", Precision(wide(weights), None, None)
    if wider != own:
        problem = findings.PROBLEMS[kind].format(value)
        quantizer.reformat(wider, f"{outcome}: on the first batch of `fit`, {problem}")
    return wider != own
