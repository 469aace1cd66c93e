"""Small IEEE-like floating-point formats."""

import dataclasses
import math

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec.formats.base import Format
from tf_lowprec.formats.bits import BIAS, FRACTION_BITS

_INFINITY = 0xFF << FRACTION_BITS
_SIGN = -(2**31)


@keras.saving.register_keras_serializable("tf_lowprec")
@dataclasses.dataclass(frozen=True)
class FloatingPoint(Format):
    """A float format with subnormals, infinities and NaN. A value too large becomes infinite.

    bfloat16 is `FloatingPoint(8, 7)`, float16 is `(5, 10)` and float8_e5m2 is `(5, 2)`.

    >>> FloatingPoint(5, 2).round(tf.constant([0.3, 1e5])).numpy().tolist()
    [0.3125, inf]

    Args:
        exponent_bits: Width of the exponent, 2 to 8.
        mantissa_bits: Stored fraction bits, 1 to 23.
        rounding: `"nearest"` (ties to even) or `"stochastic"`.
    """

    exponent_bits: int
    mantissa_bits: int
    rounding: str = "nearest"

    def __post_init__(self) -> None:
        self._check(exponent_bits=(2, 8), mantissa_bits=(1, FRACTION_BITS))

    def __str__(self) -> str:
        name = f"e{self.exponent_bits}m{self.mantissa_bits}"
        return name + (" stochastic" if self.stochastic else "")

    @property
    def width(self) -> int:
        return 1 + self.exponent_bits + self.mantissa_bits

    @property
    def smallest(self) -> float:
        """The smallest positive value."""
        return math.ldexp(1.0, 1 - self._bias - self.mantissa_bits)

    @property
    def _bias(self) -> int:
        return 2 ** (self.exponent_bits - 1) - 1

    def round(self, x: tf.Tensor, threshold: tf.Tensor | None = None) -> tf.Tensor:
        # All on integers: float ops flush the float32 subnormals that bfloat16 keeps.
        left, right = tf.bitwise.left_shift, tf.bitwise.right_shift
        pattern = tf.bitcast(x, tf.int32)
        size = pattern & ~_SIGN
        field = tf.maximum(right(size, FRACTION_BITS), 1)
        scale = left(field - 1, FRACTION_BITS)
        significand = size - scale
        below_normal = tf.maximum(BIAS + 1 - self._bias - field, 0)
        dropped = FRACTION_BITS - self.mantissa_bits + below_normal
        shift = tf.minimum(dropped, FRACTION_BITS + 2)
        kept = right(significand, shift)
        rest = significand - left(kept, shift)
        if threshold is None:
            up = 2 * rest + (kept & 1) > left(1, shift)
        else:
            unit = tf.bitcast(left(tf.maximum(BIAS - dropped, 0), FRACTION_BITS), tf.float32)
            up = tf.cast(rest, tf.float32) * unit > threshold
        kept += tf.cast(up, tf.int32)
        rounded = tf.where(
            dropped > FRACTION_BITS, _pattern(self.smallest), scale + left(kept, shift)
        )
        rounded = tf.where(kept == 0, 0, rounded)
        largest = math.ldexp(2.0 - 2.0**-self.mantissa_bits, self._bias)
        rounded = tf.where(rounded > _pattern(largest), _INFINITY, rounded)
        rounded = tf.where(size > _INFINITY, size, rounded)
        return tf.bitcast(rounded | (pattern & _SIGN), tf.float32)


def _pattern(value: float) -> int:
    return int(np.float32(value).view(np.int32))
