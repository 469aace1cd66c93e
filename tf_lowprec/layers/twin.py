"""Overrides a layer's methods for one caller, without changing the layer."""

import functools
from typing import Any

import keras


def twin(layer: keras.Layer, overrides: type | None, cls: type | None = None) -> Any:
    """An object that shares the layer's attributes and differs only in its class."""
    cls = cls or type(layer)
    other: Any = object.__new__(cls if overrides is None else _with_overrides(cls, overrides))
    object.__setattr__(other, "__dict__", vars(layer))
    return other


@functools.cache
def _with_overrides(cls: type, overrides: type) -> type:
    return type(cls.__name__, (overrides, cls), {"__module__": cls.__module__})
