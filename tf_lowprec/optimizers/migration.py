"""Reads the optimizer state that format 1 saved for other people's normalization layers.

It rounded their weights, and so kept fixed-point slots and an accumulator. Those weights are floats
now. The slots are decoded. The accumulator, less than half of the old step, is dropped, so that the
weights stay as they were saved.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.formats.base import Format

Slots = Mapping[str, Sequence[keras.Variable]]
# The formats that a variable's slots had in format 1, or `None` if they are the same today.
Former = Mapping[str, Any] | None


def from_store(
    saved: list[np.ndarray], first: int, slots: Sequence[Slots], former: Sequence[Former]
) -> list[np.ndarray] | None:
    """Today's list of variables from that of format 1. The slots begin at `first` in both."""
    found, rest = saved[:first], saved[first:]
    for now, before in zip(slots, former, strict=True):
        counts = {name: len(parts) for name, parts in now.items()}
        if before is not None:
            counts = {name: 1 + _has_exponent(format) for name, format in before.items()}
        for name, count in counts.items():
            parts, rest = rest[:count], rest[count:]
            if len(parts) < count:
                return None
            if name in now:
                found += parts if before is None else [_decoded(*parts)]
    return found + rest


def for_checkpoint(slots: Slots, former: Former) -> Any:
    """What stands for one variable's slots in a `tf.train.Checkpoint`."""
    if former is None:
        return slots
    kept = {}
    for name, (variable,) in slots.items():
        exponent = _Received()
        variable.__class__, variable.exponent = _FormerSlot, exponent
        kept[name] = _internals.CheckpointNode({"0": variable}, {"1": exponent})
    dropped = {
        name: _internals.CheckpointNode({}, {"0": _Received(), "1": _Received()})
        for name in former
        if name not in slots
    }
    return _internals.CheckpointNode(kept, dropped)


class _FormerSlot(_internals.RestoresAnyDtype):
    """A float slot, of which a checkpoint may hold the mantissas."""

    exponent: "_Received"

    def restore(self, value: tf.Tensor) -> None:
        self.assign(self.exponent.decode(value))


class _Received(tf.train.experimental.PythonState):
    """Takes a value of any dtype from a checkpoint, before any variable is restored."""

    _value: Any = None

    def serialize(self) -> str:
        return ""

    def deserialize(self, value: Any) -> None:
        self._value = value

    def decode(self, values: tf.Tensor) -> np.ndarray:
        """A restored slot, with what has been received as its exponent, if anything."""
        exponent, self._value = self._value, None
        return _decoded(values, exponent)


def _has_exponent(format: Format | None) -> bool:
    return format is not None and format.exponent_shape(()) is not None


def _decoded(values: Any, exponent: Any = None) -> np.ndarray:
    return np.ldexp(np.asarray(values, np.float32), 0 if exponent is None else exponent)
