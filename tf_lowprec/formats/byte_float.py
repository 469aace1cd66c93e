"""Floats of one byte with a scale for the whole tensor: the moments of `LazyAdam.compact`."""

import dataclasses
from typing import Any

import tensorflow as tf

from tf_lowprec.formats import bits
from tf_lowprec.formats.base import Encoded
from tf_lowprec.formats.fixed_point import MIN_EXPONENT

_ONE = bits.BIAS << bits.FRACTION_BITS


@dataclasses.dataclass(frozen=True)
class ByteFloat:
    """A code for optimizer state. It has a sign if the two fields leave a bit for one.

    For the exponent field `e` and the fraction `f`, from 0 to just below 1:

        magnitude = 2**exponent * (f if e == 0 else (1 + f) * 2**(e - 1))

    Codes are held as int8. A negative value has the negated code of its magnitude, and without a
    sign the codes from 128 on wrap around. The tensor's `exponent` puts its largest value into the
    top octave.
    """

    exponent_bits: int
    fraction_bits: int
    width, dtype = 8, tf.int8

    @property
    def _shift(self) -> int:
        return bits.FRACTION_BITS - self.fraction_bits

    @property
    def _is_signed(self) -> bool:
        return self.exponent_bits + self.fraction_bits < 8

    def exponent_shape(self, *_: Any) -> tuple[int, ...]:
        """Differs from fixed point's shape, so that no file of the one is read as the other."""
        return (1,)

    def exponent(self, x: tf.Tensor) -> tf.Tensor:
        """Finds the exponent for `x`. It leaves the largest value room to round up."""
        top = bits.largest_exponent(x * (1 + 2.0**-self.fraction_bits))
        exponent = tf.maximum(top - (2**self.exponent_bits - 2), MIN_EXPONENT)
        return tf.where(top == bits.NON_FINITE, top, exponent)[None]

    def split(self, x: tf.Tensor, thresholds: tf.Tensor, exponent: tf.Tensor) -> Encoded:
        """Rounds each magnitude up if its fraction of a step and its threshold add up to 1."""
        y = tf.abs(x) * bits.power_of_two(-exponent[0])
        # From 1 on, float32's own bits hold both fields. Values below 1 become the first octave.
        fields = tf.bitcast(tf.maximum(y + 1, y + y), tf.int32) - _ONE
        dither = tf.cast(thresholds * 2.0**self._shift, tf.int32)
        size = tf.bitwise.right_shift(fields + dither, self._shift)
        code = tf.where(x < 0, -size, size) if self._is_signed else size
        return Encoded(tf.cast(code, self.dtype), exponent)

    def decode(self, stored: Encoded) -> tf.Tensor:
        code = tf.cast(stored.values, tf.int32)
        size = tf.abs(code) if self._is_signed else code & 0xFF
        z = tf.bitcast(tf.bitwise.left_shift(size, self._shift) + _ONE, tf.float32)
        y = tf.minimum(z - 1, z * 0.5) * tf.reshape(stored.step(), [])
        return tf.where(code < 0, -y, y) if self._is_signed else y
