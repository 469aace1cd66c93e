"""Small IEEE-like floating-point formats."""

import dataclasses
import math

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec.formats.base import Encoded, Format
from tf_lowprec.formats.bits import BIAS, FRACTION_BITS
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.layout import Layout

_INFINITY = 0xFF << FRACTION_BITS
_SIGN = -(2**31)


@keras.saving.register_keras_serializable("tf_lowprec")
@dataclasses.dataclass(frozen=True)
class FloatingPoint(Format):
    """A float format with subnormals, infinities and NaN. A value too large becomes infinite.

    bfloat16 is `FloatingPoint(8, 7)`, float16 is `(5, 10)` and float8_e5m2 is `(5, 2)`.

    >>> lp.quantize([0.3, 1e5], lp.FloatingPoint(5, 2)).numpy().tolist()
    [0.3125, inf]

    Args:
        exponent_bits: Width of the exponent, 2 to 8.
        mantissa_bits: Stored fraction bits, 1 to 23.
        rounding: `"nearest"` (ties to even), `"stochastic"` or `"dithered"`.
    """

    exponent_bits: int
    mantissa_bits: int
    rounding: str = "nearest"

    def __post_init__(self) -> None:
        self._check(exponent_bits=(2, 8), mantissa_bits=(1, FRACTION_BITS))

    def __str__(self) -> str:
        return self._named(f"e{self.exponent_bits}m{self.mantissa_bits}")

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

    def round(
        self, x: tf.Tensor, threshold: tf.Tensor | None = None, layout: Layout | None = None
    ) -> tf.Tensor:
        threshold = self.threshold_for(x, threshold, layout)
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

    def resolution(self, stored: Encoded) -> float:
        return self.smallest

    def remainder(
        self, theta: tf.Tensor, shares: tf.Tensor, bits: int, layout: Layout | None = None
    ) -> Encoded:
        power = tf.bitcast(tf.bitcast(theta, tf.int32) & _INFINITY, tf.float32)
        rest = self.round(shares * power * 2.0**-self.mantissa_bits)
        # The step below a power of two is half the one above.
        stays = (self.round(theta - rest) == theta) & (tf.abs(theta) != power)
        return Encoded(tf.where(stays, rest, 0.0))

    def resolves(self, bits: int) -> bool:
        return self.smallest <= 2.0 ** (1 - bits)  # Small values keep their own exponent.

    def widened(self, need: int, bits: int) -> Format:
        return self if self.resolves(need) else DynamicFixedPoint(bits, self.rounding)


def _pattern(value: float) -> int:
    return int(np.float32(value).view(np.int32))
