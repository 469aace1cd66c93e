"""The error of a model's outputs: a relative L2 error, in the form in which outputs matter."""

import dataclasses
import math
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.inspection.tracing import is_float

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
    """Adds up the squares of the outputs and of their errors, over some batches."""

    size: float = 0.0
    error: float = 0.0

    def add(self, exact: list[tf.Tensor], rounded: list[tf.Tensor]) -> list[tf.Tensor]:
        """Takes a batch's outputs, each from `sampled`. Returns the exact ones as it compares them.

        What the exact outputs mask, or leave without a finite value, does not count.
        """
        compared = []
        for y, other in zip(exact, rounded, strict=True):
            counts = tf.math.is_finite(y) & (y > _MASKED)
            if not tf.reduce_all(tf.math.is_finite(other) | ~counts):
                raise NotFiniteError
            y, other = (_centred(x, counts) for x in (y, other))
            self.size, self.error = self.size + square(y), self.error + square(other - y)
            compared.append(y)
        return compared

    def relative(self) -> float:
        if not 0 < self.size < math.inf:
            raise NoOutputsError
        return math.sqrt(self.error / self.size)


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


def _centred(y: tf.Tensor, counts: tf.Tensor) -> tf.Tensor:
    y, shares = tf.where(counts, tf.cast(y, tf.float32), 0.0), tf.cast(counts, tf.float32)
    if y.shape.rank < 2 or y.shape[-1] < _LEAST_CLASSES:
        return y
    mean = tf.math.divide_no_nan(*(tf.reduce_sum(x, -1, keepdims=True) for x in (y, shares)))
    return y - mean * shares
