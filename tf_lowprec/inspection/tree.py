"""Walks the layers inside a layer."""

from collections.abc import Iterator
from typing import Any

import keras

from tf_lowprec import _internals


def is_graph(layer: keras.Layer) -> bool:
    """Whether `layer` is a Sequential or Functional model, and so computes nothing itself."""
    return isinstance(layer, keras.Sequential) or _internals.graph_of(layer) is not None


def children(layer: keras.Layer) -> list[tuple[str, keras.Layer]]:
    """The layers directly inside `layer`, each with a key that stays the same after a reload.

    Keys come from attribute names and positions. Layer names would not do: the automatic ones
    differ each time a subclassed model is constructed.
    """
    listed = layer.layers if is_graph(layer) else []
    found = {id(child): (f"layers/{i}", child) for i, child in enumerate(listed)}
    inside = {id(child): child for child in _internals.sublayers(layer)}
    if inside.keys() - found.keys():
        for name, value in _internals.user_attributes(layer):
            for key, child in _layers_in(name, value):
                if id(child) in inside:
                    found.setdefault(id(child), (key, child))
        for i, child in enumerate(inside.values()):
            found.setdefault(id(child), (f"sublayers/{i}", child))
    return [pair for pair in found.values() if not _is_plumbing(layer, pair[1])]


def walk(layer: keras.Layer) -> Iterator[tuple[tuple[keras.Layer, ...], keras.Layer]]:
    """Every layer once, parents first, each with its ancestors."""
    seen = set()
    stack: list[tuple[tuple[keras.Layer, ...], keras.Layer]] = [((), layer)]
    while stack:
        ancestors, current = stack.pop()
        if id(current) not in seen:
            seen.add(id(current))
            yield ancestors, current
            stack += [((*ancestors, current), c) for _, c in reversed(children(current))]


def paths(layer: keras.Layer) -> Iterator[tuple[str, keras.Layer, keras.Layer]]:
    """Each layer inside `layer`: its `children` keys joined with "/", its parent, and itself."""
    for key, child in children(layer):
        yield key, layer, child
        yield from ((f"{key}/{inner}", parent, x) for inner, parent, x in paths(child))


def layers_in(layer: keras.Layer) -> list[keras.Layer]:
    """`layer` and everything inside it."""
    return [found for _, found in walk(layer)]


def _is_plumbing(parent: keras.Layer, child: keras.Layer) -> bool:
    return isinstance(child, keras.layers.InputLayer) or child is _internals.graph_of(parent)


def _layers_in(key: str, value: Any) -> Iterator[tuple[str, keras.Layer]]:
    if isinstance(value, keras.Layer):
        yield key, value
    elif isinstance(value, list | tuple | dict):
        for index, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _layers_in(f"{key}/{index}", item)
