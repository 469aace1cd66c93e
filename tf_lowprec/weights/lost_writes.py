"""Warns when rounding drops what is written to a weight.

`assign` rounds to nearest, so a change below half a step leaves the weight where it was. A weight
that is meant to move by many such changes, as a target network is, would never move.
"""

import warnings

import tensorflow as tf

from tf_lowprec import _internals

# A single lost write is usually harmless: the float weights were put back after converting, say.
_TOLERATED = 2
_CURE = (
    "To move a weight by small amounts, keep it in float32: take a target network from "
    "`tf_lowprec.dequantize_model(model)`, or convert with `overrides={layer_name: None}`. Or keep "
    "one `LazySGD(1.0)`, which adds up small changes, and call its `apply([-change], [weight])`."
)


def keeps_less_than(share: float, old: tf.Tensor, wanted: tf.Tensor, new: tf.Tensor) -> tf.Tensor:
    """Whether a tensor went less than `share` of the way from `old` towards `wanted`."""
    change = wanted - old
    change = tf.math.divide_no_nan(change, tf.reduce_max(tf.abs(change)))  # Squares may underflow.
    return tf.reduce_sum((new - old) * change) < share * tf.reduce_sum((wanted - old) * change)


class LostWrites:
    """Counts one weight's writes that rounding has mostly dropped, and warns of them once."""

    def __init__(self, path: str) -> None:
        self._path, self._count, self._has_warned = path, 0, False

    def check(self, old: tf.Tensor, wanted: tf.Tensor, new: tf.Tensor) -> None:
        """Takes note of a write. In a traced function, it does so each time the function runs."""
        if self._has_warned or _internals.is_saving():
            return
        if _internals.in_xla():  # Compiled code cannot call back into Python.
            self._warn("are rounded to its grid, and under XLA any that vanish go unnoticed")
            return
        tf.cond(keeps_less_than(0.5, old, wanted, new), self._call_back, lambda: None)

    def _call_back(self) -> None:
        tf.numpy_function(self._add, [], [])

    def _add(self) -> None:
        self._count += 1
        if self._count > _TOLERATED and not self._has_warned:
            self._warn("keep vanishing, because they change it by less than half a step")

    def _warn(self, fate: str) -> None:
        self._has_warned = True
        warnings.warn(f"Writes to {self._path!r} {fate}. {_CURE}", RuntimeWarning, stacklevel=2)
