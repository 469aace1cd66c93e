"""Chooses the width of each layer's weights, by bisection along the order from `sensitivity`."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec import _internals, backend
from tf_lowprec.convert import class_count, survey
from tf_lowprec.convert.heads import Head
from tf_lowprec.convert.model import dequantize_model, quantize_model
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.precision import Precision
from tf_lowprec.inspection import kinds, normalization, tree
from tf_lowprec.inspection.batches import Batch, batches_of, preprocessed
from tf_lowprec.layers.wrapper import QuantizeWrapper, display_name, refuse_converted
from tf_lowprec.measure import effects, progress
from tf_lowprec.measure.error import Error, unpadded
from tf_lowprec.reports import sensitivity
from tf_lowprec.reports.sensitivity import Candidate
from tf_lowprec.weights.weight_scope import FLOAT

# The first of these whose activations are fine enough gives the activations and the gradients.
_RECIPES = tuple(map(Precision.with_outliers, (8, 12, 16)))
# Activations may take so much of the tolerance. That costs the weights under a tenth of a bit.
_ACTIVATIONS_SHARE = 1 / 3
_BATCH_SIZE = 32
_Run = Callable[[Any], list[np.ndarray]]


def choose_precision(
    model: keras.Model, inputs: Any, *, tolerance: float, verbose: bool = True
) -> dict[str, Precision]:
    """Searches for the fewest weight bits that suffice, as `overrides` for `quantize_model`.

    Each layer gets weights per channel, of 2 to 16 bits. Activations and gradients are those of
    `Precision.with_outliers()`, with as many more activation bits as the tolerance needs. It takes
    about twenty passes over `inputs`.

    >>> model = keras.Sequential([keras.Input((4,)), keras.layers.Dense(3, name="head")])
    >>> x = np.random.default_rng(0).normal(size=(32, 4))
    >>> overrides = lp.choose_precision(model, x, tolerance=0.05, verbose=False)
    >>> overrides["head"].weights.bits < 8
    True
    >>> small = lp.quantize_model(model, overrides=overrides)

    Args:
        model: A built float model. It is left as it is.
        inputs: Typical samples, as `model.predict` takes them. No labels are needed.
        tolerance: The most that the outputs on `inputs` may be off, as a relative L2 error.
        verbose: Whether to show progress, and the result.

    Raises:
        ValueError: If even 16 bits miss the tolerance.
    """
    is_number = isinstance(tolerance, numbers.Real) and not isinstance(tolerance, bool)
    if not (is_number and 0 < tolerance < math.inf):
        raise ValueError(
            f"`tolerance` must be a relative error above 0, such as 0.05. "
            f"Received: tolerance={tolerance!r}"
        )
    with progress.shown("Choosing") if verbose else progress.hidden():
        overrides, outcome = _search(model, inputs, tolerance)
    if verbose:
        print(outcome)
    return overrides


def _search(model: keras.Model, inputs: Any, tolerance: float) -> tuple[dict[str, Precision], str]:
    """Returns the overrides, and a line that sums them up."""
    plain = dequantize_model(model)
    refuse_converted(model)
    heads = survey.find_heads(plain)
    layers = _candidates(plain)
    weighted = [layer for layer in layers if layer.size]
    if not weighted:
        raise ValueError(f"Model {model.name!r} has no weights that would be rounded.")
    batches = [preprocessed(model, x) for x in batches_of(inputs, "inputs", _BATCH_SIZE)]
    judge = _judge(plain, batches)

    for recipe in _RECIPES:
        _set_least_bits(layers, heads, recipe)
        widest = {layer: layer.widths[0] for layer in weighted}
        converted = _with_float_weights(plain, layers, recipe)
        measure = functools.partial(judge, _traced(converted))
        if (error := _trial(converted, measure)(widest)) <= tolerance * _ACTIVATIONS_SHARE:
            break
    if not error <= tolerance:
        raise ValueError(
            f"Even 16 bits miss the tolerance of {tolerance:.3g}: the outputs are off by "
            f"{error:.3g}. `compare` shows which layers add the most."
        )
    errors = _errors_alone(converted, weighted, heads, batches)
    error_with = _trial(converted, measure)
    steps = sensitivity.narrowings({layer: layer.costs(errors[layer]) for layer in weighted})
    good, bad = 0, len(steps) + 1
    while bad - good > 1:
        middle = (good + bad) // 2
        found = error_with(widest | dict(steps[:middle]))
        good, bad, error = (middle, bad, found) if found <= tolerance else (good, middle, error)
    widths = widest | dict(steps[:good])
    mean = np.average(list(widths.values()), weights=[layer.size for layer in widths])
    outcome = f"{mean:.2f} bits per weight, activations {recipe.activations}: error {error:.3g}"
    return {x.name: _precision(x, widths.get(x, 8), recipe) for x in layers}, outcome


def _layers(model: keras.Model) -> dict[str, keras.Layer]:
    """Finds the layers that conversion rounds.

    Inner ones come later, and so win over an outer layer of the same name.
    """
    found = sorted(tree.walk(model), key=lambda pair: display_name(*pair).count("/"))
    return {
        display_name(ancestors, layer): layer
        for ancestors, layer in found
        if not isinstance(layer, QuantizeWrapper)
        and kinds.computes(layer)
        and not normalization.is_normalization(layer)
    }


def _candidates(model: keras.Model) -> list[Candidate]:
    """Lists the layers to choose for, each with the weights that no earlier one has."""
    found, seen = [], set[int]()
    for name, layer in _layers(model).items():
        weights = [w for w in _internals.own_weights(layer) if w.dtype == "float32"]
        weights = [weight for weight in weights if id(weight) not in seen]
        seen |= set(map(id, weights))
        found.append(Candidate(name, layer, weights))
    return found


def _set_least_bits(layers: list[Candidate], heads: list[Head], recipe: Precision) -> None:
    """Gives a classifier the bits that the class-count rule asks for, or it would be widened again.

    It needs none if the outliers of its gradient meet the rule.
    """
    least = {
        id(layer): class_count.classifier_bits(head.classes)
        for head in heads
        for layer in head.layers
        if head.classes > 1 and not class_count.is_met_by_outliers(_gradients(recipe), head.classes)
    }
    for layer in layers:
        layer.least = least.get(id(layer.layer), sensitivity.NARROWEST)


def _gradients(recipe: Any, least: int = 8) -> DynamicFixedPoint:
    return dataclasses.replace(recipe.gradients, bits=max(8, least))


def _precision(layer: Candidate, weights: int, recipe: Any) -> Precision:
    return Precision(
        DynamicFixedPoint(max(weights, layer.least), per="channel"),
        recipe.activations.widened(layer.least, layer.least),
        _gradients(recipe, layer.least),
    )


def _errors_alone(
    converted: keras.Model, layers: list[Candidate], heads: list[Head], batches: list[Any]
) -> dict[Candidate, float]:
    """Finds what each layer's weights alone do to the outputs, at `TRIED_WIDTH` bits.

    One measurement serves all layers, as in `quantize_model`. It sees only a layer's own eager
    calls, so a tied table, or a layer inside a `tf.function`, gets a pass of its own.
    """
    by_name = _layers(converted)
    copies = {layer: by_name[layer.name] for layer in layers}
    for layer, copy in copies.items():
        layer.put(layer.values, copy)
    format = DynamicFixedPoint(sensitivity.TRIED_WIDTH, per="channel")
    tried = effects.rounding_only(copies.values(), format, FLOAT)
    found = effects.by_layer(converted, batches, FLOAT, tried).changes
    tied = {id(layer) for head in heads if head.tied for layer in head.layers}
    for layer, copy in copies.items():
        if id(copy) not in found or id(layer.layer) in tied:
            alone = effects.rounding_only([copy], format, FLOAT)
            found[id(copy)] = effects.total(converted, batches, FLOAT, alone)
    return {layer: found[id(copy)] for layer, copy in copies.items()}


def _judge(plain: keras.Model, batches: list[Batch]) -> Callable[[_Run], float]:
    """Makes a function that measures a model's error against the float one as it is now."""
    wanted = list(map(_traced(plain), batches))
    arrays = keras.tree.flatten(wanted)
    if not any(y.any() for y in arrays) or not all((y < np.inf).all() for y in arrays):
        raise ValueError(
            "The model's outputs on `inputs` must be floats that are finite, and not all zero."
        )

    def judge(run: _Run) -> float:
        error = Error()
        for batch, exact in zip(progress.counted(batches, "trying widths"), wanted, strict=True):
            error.add(exact, run(batch))
        return error.relative()

    return judge


def _traced(model: keras.Model) -> _Run:
    @tf.function(autograph=False, reduce_retracing=True)
    def run(batch: Batch) -> Any:
        with keras.StatelessScope(), backend.never_exported():
            return model(batch, training=False)

    return lambda batch: unpadded(run(batch))


def _with_float_weights(
    model: keras.Model, layers: list[Candidate], recipe: Precision
) -> keras.Model:
    """Converts the model for trials. The weights stay floats, so one trace serves every grid."""
    overrides: Any = {
        layer.name: dataclasses.replace(_precision(layer, 8, recipe), weights=None)
        for layer in layers
    }
    return quantize_model(model, Precision(None), overrides=overrides, dither=None)


def _trial(
    converted: keras.Model, error: Callable[[], float]
) -> Callable[[dict[Candidate, int]], float]:
    """Makes a function that measures the error at given widths.

    It rounds only the layers whose width has changed, so nothing else may assign their weights.
    """
    copies = _layers(converted)
    present: dict[Candidate, int] = {}

    def error_with(widths: dict[Candidate, int]) -> float:
        for layer, bits in widths.items():
            if present.get(layer) != bits:
                layer.put(layer.rounded(bits), copies[layer.name])
        present.update(widths)
        return error()

    return error_with
