"""`set_weights` for converted layers and models: it takes their own list, or the float model's."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import keras

from tf_lowprec.inspection import tree
from tf_lowprec.layers import hooks
from tf_lowprec.weights.variables import IntegerWeight, Mantissa


def hook(layer: keras.Layer) -> None:
    """Makes the `set_weights` of a layer that is or holds a converted one take both lists."""
    if "set_weights" not in vars(layer):
        hooks.replace(layer, "set_weights", functools.partial(_set_weights, layer))


def _set_weights(layer: keras.Layer, own: Callable[[Any], None], weights: Sequence[Any]) -> None:
    """Checks the whole list before it writes, so that a refused list changes nothing."""
    listed = layer.weights
    added = {id(v) for inner in tree.layers_in(layer) for v in hooks.added_by_conversion(inner)}
    as_float = [_float_view(v) for v in listed if id(v) not in added]
    if len(as_float) == len(listed) or type(layer).set_weights is not keras.Layer.set_weights:
        return own(weights)
    if len(weights) not in (len(listed), len(as_float)):
        raise ValueError(
            f"`set_weights` of {layer.name!r} takes the {len(listed)} arrays of its `get_weights`, "
            f"or the {len(as_float)} of the float model's. Received {len(weights)} arrays."
        )
    targets = listed if len(weights) == len(listed) else as_float
    for variable, value in zip(targets, weights, strict=True):
        _check(variable, value)
    for variable, value in zip(targets, weights, strict=True):
        variable.assign(value)


def _float_view(variable: keras.Variable) -> keras.Variable:
    return variable.weight if isinstance(variable, Mantissa) else variable


def _check(variable: keras.Variable, value: Any) -> None:
    if variable.shape != value.shape:
        raise ValueError(
            f"{variable.path!r} has the shape {variable.shape}, and the array for it has the "
            f"shape {value.shape}."
        )
    if isinstance(variable, Mantissa):
        variable.checked(value)
    elif isinstance(variable, IntegerWeight) and value.dtype == variable.mantissa.dtype:
        raise ValueError(
            f"The array for {variable.path!r} is {variable.mantissa.dtype}, as its mantissas are, "
            f"and the list has no exponents. Pass all of `get_weights()`, or float values."
        )
