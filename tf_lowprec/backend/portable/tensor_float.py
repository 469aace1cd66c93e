"""Keeps every bit of a product's operands where a GPU multiplies in TensorFloat-32.

That format has 11 significant bits. A wider operand is written as a sum of parts that each fit,
and the products of all parts are added. TensorFlow's switch for the format is left alone, since it
holds for the whole process.
"""

import functools
from collections.abc import Callable

import tensorflow as tf

from tf_lowprec.backend import devices
from tf_lowprec.formats import bits, outliers
from tf_lowprec.formats.base import Format
from tf_lowprec.formats.fixed_point import MAX_BITS

_KEPT_BITS = 11
_FLOAT32_BITS = bits.FRACTION_BITS + 1


def parts(x: tf.Tensor, format: Format | None) -> list[tf.Tensor]:
    """Splits `x`, which is on the grid of `format`, into tensors that a product reads whole.

    Each part is rounded to nearest, so the sign of the next one is worth a bit. Two parts then hold
    any fixed-point mantissa, and three any float32.
    """
    found = []
    for _ in range(_significant_bits(format) // (_KEPT_BITS + 1) * devices.may_use_tensor_float()):
        found.append(_truncated(x + (x - _truncated(x))))
        x -= found[-1]
    return [*found, x]


def product(
    function: Callable[..., tf.Tensor], first: list[tf.Tensor], second: list[tf.Tensor]
) -> tf.Tensor:
    """Applies a function that is linear in both arguments, to operands given as their `parts`."""
    # The small terms come first, so that they are added up before a large one can swallow them.
    return functools.reduce(tf.add, [function(a, b) for a in first[::-1] for b in second[::-1]])


def _significant_bits(format: Format | None) -> int:
    if format is None:
        return _FLOAT32_BITS
    widest = min(format.width + outliers.MOST_EXTRA_BITS, MAX_BITS)
    return min((widest if format.outliers else format.width) - 1, _FLOAT32_BITS)


def _truncated(x: tf.Tensor) -> tf.Tensor:
    return tf.bitcast(tf.bitcast(x, tf.int32) & -(2 ** (_FLOAT32_BITS - _KEPT_BITS)), tf.float32)
