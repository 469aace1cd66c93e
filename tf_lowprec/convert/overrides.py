"""Resolves `overrides` to a precision for every layer."""

import fnmatch
from collections.abc import Mapping
from typing import Any

import keras

from tf_lowprec.formats.precision import FLOAT32, Precision, checked_precision
from tf_lowprec.inspection import normalization, tree

Overrides = Mapping[str | type, Precision | None]
_BY_CLASS, _BY_GLOB, _BY_NAME = range(3)


def resolve(
    model: keras.Layer, default: Precision, overrides: Overrides | None
) -> tuple[dict[int, Precision], set[int]]:
    """Each layer's precision by id, and the ids of the layers picked out by name or class.

    A name beats a glob, which beats a class; among equals the later entry wins. A layer that
    nothing matches takes its parent's precision. A glob picks out normalization layers if it
    matches nothing else.
    """
    entries = _checked(overrides)
    precisions: dict[int, Precision] = {}
    named, used = set(), set()
    by_glob: dict[int, int] = {}  # The entry that each normalization layer takes.
    broad = set()
    for ancestors, layer in tree.walk(model):
        ranks = [(rank(key, ancestors, layer), i) for i, (key, _) in enumerate(entries)]
        matches = [(strength, i) for strength, i in ranks if strength is not None]
        used |= {i for _, i in matches}
        inherited = precisions[id(ancestors[-1])] if ancestors else default
        precisions[id(layer)] = entries[max(matches)[1]][1] if matches else inherited
        if matches and max(matches)[0] != _BY_GLOB:
            named.add(id(layer))
        if matches and not normalization.is_normalization(layer):
            broad |= {i for _, i in matches}
        elif matches:
            by_glob[id(layer)] = max(matches)[1]
    named |= {key for key, i in by_glob.items() if i not in broad}
    if unused := [key for i, (key, _) in enumerate(entries) if i not in used]:
        raise ValueError(f"`overrides` {unused} match no layer. {layer_names(model)}")
    return precisions, named


def rank(key: Any, ancestors: tuple[keras.Layer, ...], layer: keras.Layer) -> int | None:
    """How specifically `key` picks out the layer, or `None` if it does not."""
    if isinstance(key, type):
        return _BY_CLASS if isinstance(layer, key) else None
    names = layer.name, "/".join(x.name for x in (*ancestors[1:], layer))
    if key in names:
        return _BY_NAME
    # A glob is for the layers. The model's own name would pass it on to all of them.
    return _BY_GLOB if ancestors and any(fnmatch.fnmatchcase(n, key) for n in names) else None


def layer_names(model: keras.Layer) -> str:
    names = [layer.name for layer in tree.layers_in(model)[1:]]
    return f"The model's layers are: {', '.join(names[:40])}{', ...' * (len(names) > 40)}"


def _checked(overrides: Overrides | None) -> list[tuple[Any, Precision]]:
    if overrides is None:
        return []
    if not isinstance(overrides, Mapping) or not all(isinstance(k, str | type) for k in overrides):
        raise ValueError(
            f"`overrides` must map layer names, globs or classes to a Precision or None. "
            f"Received: overrides={overrides!r}"
        )
    return [
        (key, FLOAT32 if value is None else checked_precision(value, f"overrides[{key!r}]"))
        for key, value in overrides.items()
    ]
