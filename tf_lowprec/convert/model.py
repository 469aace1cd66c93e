"""Whole models, to limited precision and back."""

from collections.abc import Sequence
from typing import Any

import keras

from tf_lowprec import _internals
from tf_lowprec.convert import class_count, subclassed
from tf_lowprec.convert import overrides as override_rules
from tf_lowprec.convert.copier import Copier, naming
from tf_lowprec.formats.precision import FLOAT32, INT8, Precision, checked_precision
from tf_lowprec.layers import kinds, tree
from tf_lowprec.layers.outputs import Head
from tf_lowprec.layers.site import Plan, checked_engine
from tf_lowprec.layers.wrapper import refuse_converted, wrap


def quantize_model(
    model: keras.Model,
    precision: Precision = INT8,
    *,
    overrides: override_rules.Overrides | None = None,
    classifier: str | Sequence[str] | None = "auto",
    alpha: float = 0.5,
    engine: str = "simulated",
) -> keras.Model:
    """An uncompiled copy of `model` that runs in limited precision. The original is untouched.

    >>> layers = [keras.Input((4,)), keras.layers.Dense(8), keras.layers.Dense(100)]
    >>> model = keras.Sequential(layers)
    >>> [str(layer.precision) for layer in quantize_model(model).layers]
    ['int8 / int8 / int8', 'int16 / int16 / int16']

    Args:
        model: A built Sequential, Functional or subclassed model.
        precision: The formats of every layer that `overrides` does not match.
        overrides: Maps a layer name, glob or class to a `Precision`, or to `None` for float32. It
            covers the layers inside a match too. A key that matches nothing is an error.
        classifier: The layers that the class-count rule widens if they need it: `"auto"` for every
            Dense-like or convolutional layer that feeds an output, layer names, or `None`.
        alpha: The rule's tolerance. See `classifier_bits`.
        engine: `"simulated"` or `"integer"`. See `QuantizeWrapper`.
    """
    checked_precision(precision)
    checked_engine(engine)
    class_count.checked_alpha(alpha)
    _check_built(model)
    refuse_converted(model)

    precisions, named = override_rules.resolve(model, precision, overrides)
    for head in _heads(model, classifier):
        for key in map(id, head.layers):
            precisions[key] = class_count.widened(precisions[key], head.classes, alpha)

    def sublayers(layer: keras.Layer) -> dict[str, Precision]:
        found = {}
        for key, child in tree.children(layer):
            if id(child) in named or precisions[id(child)] != precisions[id(layer)]:
                found[key] = precisions[id(child)]
            found.update({f"{key}/{k}": p for k, p in sublayers(child).items()})
        return found

    def plan(layer: keras.Layer) -> Plan:
        return Plan(precisions[id(layer)], engine, sublayers(layer))

    def wrapped(old: keras.Layer, new: keras.Layer) -> keras.Layer:
        is_float = all(precisions[id(inner)] == FLOAT32 for inner in tree.layers_in(old))
        if is_float or not (id(old) in named or kinds.needs_wrapper(old)):
            return new
        return wrap(new, plan(old), old.name)

    if _internals.saves_as_graph(model):
        return Copier(model, wrapped)(model)
    return naming(model, subclassed.convert_in_place, Copier(model)(model), plan(model))


def dequantize_model(model: keras.Model) -> keras.Model:
    """A plain, uncompiled float32 model of the original architecture, with the trained values."""
    _check_built(model)
    return Copier(model)(model)


def _check_built(model: Any) -> None:
    if not isinstance(model, keras.Model):
        raise ValueError(
            f"`model` must be a Keras model; QuantizeWrapper takes a single layer. "
            f"Received: model={model!r}"
        )
    # A model with no `call`, such as a GAN, is never built although its parts are.
    has_call = type(model).call is not keras.Model.call
    if not model.built and (has_call or not model.weights):
        raise ValueError(
            f"Model {model.name!r} is not built, so it has no weights to convert. Start it with "
            f"`keras.Input`, or call it on one batch first."
        )


def _heads(model: keras.Model, classifier: Any) -> list[Head]:
    if classifier is None:
        return []
    if isinstance(classifier, str) and classifier == "auto":
        copier = Copier(model)  # Tracing runs the user's code, which may change what it runs on.
        copy = copier(model)
        original = {id(copier(layer)): layer for layer in tree.layers_in(model)}
        return [
            Head(tuple(original[id(x)] for x in head.layers if id(x) in original), head.classes)
            for head in class_count.find_heads(copy)
        ]
    names = [classifier] if isinstance(classifier, str) else classifier
    if not isinstance(names, list | tuple | set) or not all(isinstance(n, str) for n in names):
        raise ValueError(
            f"`classifier` must be 'auto', None, a layer name or a list of names. "
            f"Received: classifier={classifier!r}"
        )
    heads: list[Head] = []
    for name in names:
        found = [
            x for above, x in tree.walk(model) if override_rules.rank(name, above, x) is not None
        ]
        if not found:
            raise ValueError(
                f"`classifier` {name!r} matches no layer. {override_rules.layer_names(model)}"
            )
        heads += map(class_count.named_head, found)
    return heads
