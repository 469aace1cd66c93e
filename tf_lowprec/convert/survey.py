"""Traces a model to find its classifiers, or takes those that the user names."""

import warnings
from collections.abc import Callable
from typing import Any

import keras

from tf_lowprec.convert.heads import Head, heads
from tf_lowprec.inspection import kinds, tree
from tf_lowprec.measure import trace

NO_CLASSIFIER = (
    "The class-count rule cannot find the classifier. Name it with "
    "`quantize_model(..., classifier=...)`."
)


def traces(
    model: keras.Model, advice: str, check: Callable[[Any], None] = lambda _: None
) -> list[trace.Trace]:
    """Traces the model. If it has no `call` to trace, as a GAN, traces the models inside it.

    Gives `check` the model's own trace or error. Warns with `advice` where layers are out of reach.
    """
    try:
        traced = trace.trace(model)
    except ValueError as error:
        check(error)
        parts = [child for _, child in tree.children(model)]
        models = [part for part in parts if isinstance(part, keras.Model)]
        others = [part for part in parts if not isinstance(part, keras.Model)]
        if advice and any(kinds.is_dense_like(x) for part in others for x in tree.layers_in(part)):
            warnings.warn(f"{advice} {error}", stacklevel=5)
        return [traced for part in models for traced in traces(part, advice)]
    check(traced)
    return [traced]


def find_heads(model: keras.Model) -> list[Head]:
    return [head for traced in traces(model, NO_CLASSIFIER) for head in heads(traced)]


def named_head(layer: keras.Layer) -> Head:
    """Finds the head that a user means by `layer`: its last Dense-like layer, or its table."""
    inside = tree.layers_in(layer)
    if candidates := [inner for inner in inside if kinds.is_dense_like(inner)]:
        head = candidates[-1]
        kernel = max(head.weights, key=lambda weight: weight.ndim)
        classes = getattr(head, "filters", None) or getattr(head, "units", None) or kernel.shape[-1]
        return Head((head,), classes)
    if tables := [inner for inner in inside if isinstance(inner, keras.layers.Embedding)]:
        table = max(tables, key=lambda table: table.input_dim)
        return Head((table,), table.input_dim, tied=True)
    raise ValueError(
        f"`classifier` names {layer.name!r} ({type(layer).__name__}), which has no kernel. "
        f"Name the Dense or convolutional layer before the softmax, or a tied embedding."
    )
