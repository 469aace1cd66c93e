"""Reads optimizer state that has slots or variables which are gone.

Format 1 rounded the weights of other people's normalization layers, and so kept fixed-point slots
and an accumulator. Those weights are floats now. The slots are decoded. The accumulator, less than
half of the old step, is dropped, so that the weights stay as they were saved.

`Lazy` had a scalar that shifted each weight's rounding threshold. It is dropped too.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.formats.base import Format
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.inspection import normalization
from tf_lowprec.weights.variables import weight_of

_SCALAR = 3  # Its place, after the step count, the learning rate and the count of skips.
Slots = Mapping[str, Sequence[keras.Variable]]
# The formats that a variable's slots had in format 1, or `None` if they are the same today.
Former = Mapping[str, Any] | None


def format_of(variable: keras.Variable) -> Format | None:
    """The format that version 1 rounded a variable to, if it is a float now."""
    weight = weight_of(variable)
    if weight is None or not weight.owner.normalizes or normalization.is_stock(weight.owner.layer):
        return None
    format = weight.owner.precision.weights
    # That version had no other exponents than one for a tensor.
    return format._with(per="tensor") if isinstance(format, DynamicFixedPoint) else format


def upgraded(
    store: Any, first: int, slots: Sequence[Slots], former: Sequence[Former], count: int
) -> Any:
    """Today's store of `count` variables from that of format 1, or else `store` as it is.

    The slots begin at `first` in both.
    """
    if all(before is None for before in former):
        return store
    saved = [np.asarray(store[str(i)]) for i in range(len(store.keys()))]
    found, rest = saved[:first], saved[first:]
    for now, before in zip(slots, former, strict=True):
        sizes = {name: len(parts) for name, parts in now.items()}
        if before is not None:
            sizes = {name: 1 + _has_exponent(format) for name, format in before.items()}
        for name, size in sizes.items():
            parts, rest = rest[:size], rest[size:]
            if len(parts) < size:
                return store
            if name in now:
                found += parts if before is None else [_decoded(*parts)]
    found += rest
    return {str(i): value for i, value in enumerate(found)} if len(found) == count else store


def for_checkpoint(slots: Slots, former: Former) -> Any:
    """What stands for one variable's slots in a `tf.train.Checkpoint`."""
    if former is None:
        return slots
    kept = {}
    for name, (variable,) in slots.items():
        exponent = _Received()
        _internals.restore_through(variable, functools.partial(exponent.restore, variable))
        kept[name] = _internals.CheckpointNode({"0": variable}, {"1": exponent})
    dropped = {
        name: _internals.CheckpointNode({}, {"0": _Received(), "1": _Received()})
        for name in former
        if name not in slots
    }
    return _internals.CheckpointNode(kept, dropped)


def of_lazy(store: Any, count: int) -> Any:
    """Today's store of the `count` variables of `Lazy`, from one that may have the scalar."""
    if len(store.keys()) != count + 1 or store[str(_SCALAR)].shape:
        return store
    return {str(i): store[str(i + (i >= _SCALAR))] for i in range(count)}


def of_lazy_in_checkpoints() -> dict[str, Any]:
    """What takes that scalar from a checkpoint, by its name."""
    return {"_stagger": _Received()}


class _Received(tf.train.experimental.PythonState):
    """Takes a value of any dtype from a checkpoint, before any variable is restored."""

    _value: Any = None

    def serialize(self) -> str:
        return ""

    def deserialize(self, value: Any) -> None:
        self._value = value

    def restore(self, slot: keras.Variable, values: tf.Tensor) -> None:
        """Restores a float slot, with what has been received as its exponent, if anything."""
        exponent, self._value = self._value, None
        slot.assign(_decoded(values, exponent))


def _has_exponent(format: Format | None) -> bool:
    return format is not None and format.exponent_shape(()) is not None


def _decoded(values: Any, exponent: Any = None) -> np.ndarray:
    return np.ldexp(np.asarray(values, np.float32), 0 if exponent is None else exponent)
