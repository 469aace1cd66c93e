"""The one measure of error: a relative L2 error, over the values that are not masked."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.inspection.tracing import is_float
from tf_lowprec.layers.call import broadcast_mask

# An output with this many channels may be logits, of which only the differences matter.
_LEAST_CLASSES = 8
# Of a larger output, such as the logits of a long text, only some positions are compared.
_MOST_VALUES = 2**22
# A value below this is a mask, and would swamp all others.
_MASKED = -1e8


class NotFiniteError(ValueError):
    """Rounding has turned finite outputs into NaN or infinity."""


class NoOutputsError(ValueError):
    """There is nothing to measure against."""


@dataclasses.dataclass
class Error:
    """Adds up the squares of exact results and of their errors, over some batches."""

    size: float = 0.0
    error: float = 0.0

    def add(self, exact: Sequence[Any], rounded: Sequence[Any]) -> list[tf.Tensor]:
        """Takes a batch's results. Returns the exact ones as it has compared them.

        What the exact results mask, or leave without a finite value, does not count.
        """
        compared = []
        for pair in zip(exact, rounded, strict=True):
            y, other = (tf.cast(x, tf.float32) for x in pair)
            counts = tf.math.is_finite(y) & (y > _MASKED)
            y, other = (self._compared(tf.where(counts, x, 0.0), counts) for x in (y, other))
            self.size, self.error = self.size + square(y), self.error + square(other - y)
            compared.append(y)
        return compared

    def relative(self) -> float:
        """Returns the norm of all errors over that of all exact values."""
        if self.size == 0:
            return math.inf if self.error else 0.0
        return math.sqrt(self.error / self.size)

    def _compared(self, y: tf.Tensor, counts: tf.Tensor) -> tf.Tensor:
        return y


class OutputError(Error):
    """The error of a model's `sampled` outputs, by which layers are widened.

    It leaves out the mean of outputs that may be logits, and raises where there is no figure.
    """

    def relative(self) -> float:
        if not 0 < self.size < math.inf:
            raise NoOutputsError
        return super().relative()

    def _compared(self, y: tf.Tensor, counts: tf.Tensor) -> tf.Tensor:
        if not tf.reduce_all(tf.math.is_finite(y)):
            raise NotFiniteError
        if y.shape.rank < 2 or y.shape[-1] < _LEAST_CLASSES:
            return y
        shares = tf.cast(counts, tf.float32)
        mean = tf.math.divide_no_nan(*(tf.reduce_sum(x, -1, keepdims=True) for x in (y, shares)))
        return y - mean * shares


def unpadded(results: Any) -> list[np.ndarray]:
    """Lists the float tensors among `results`, with zeros where a Keras mask marks padding."""
    arrays = []
    for y in filter(is_float, keras.tree.flatten(results)):
        keep = broadcast_mask(_internals.mask_of(y), y)
        arrays.append(np.asarray(y if keep is None else np.where(keep, y, 0), np.float32))
    return arrays


def floats_in(results: Any) -> list[tf.Tensor]:
    """Lists each float tensor among `results` once, with logits in place of probabilities."""
    tensors = {id(y): y for y in keras.tree.flatten(results) if is_float(y)}.values()
    return [y if (logits := _internals.logits_of(y)) is None else logits for y in tensors]


def sampled(results: Any) -> list[tf.Tensor]:
    """Does what `floats_in` does, and thins out a large output's positions."""
    return [
        y[:, :: math.ceil(y.shape.num_elements() / _MOST_VALUES) or 1] if y.shape.rank > 2 else y
        for y in floats_in(results)
    ]


def square(x: tf.Tensor) -> float:
    values = np.ravel(memoryview(tf.cast(x, tf.float32)))
    return float(np.einsum("i,i", values, values, dtype=float))
