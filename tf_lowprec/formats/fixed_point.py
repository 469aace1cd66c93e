"""Dynamic fixed point: integer mantissas that share one exponent."""

import dataclasses
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec.formats import bits as float_bits
from tf_lowprec.formats import seeds
from tf_lowprec.formats.base import Format, noise

MAX_BITS = 24
MIN_EXPONENT = -100


@keras.saving.register_keras_serializable("tf_lowprec")
@dataclasses.dataclass(frozen=True)
class DynamicFixedPoint(Format):
    """Signed `bits`-bit mantissas with one exponent per tensor.

        e = max(floor(log2(max|x|)) - (bits - 2), -100)
        mantissa = clip(round(x / 2**e), -(2**(bits - 1) - 1), 2**(bits - 1) - 1)

    A tensor that holds NaN or infinity gets the exponent 128, and decodes as non-finite.

    >>> mantissa, exponent = DynamicFixedPoint(8).encode([1.0, -0.3, 0.0234375])
    >>> mantissa.numpy().tolist(), int(exponent)
    ([64, -19, 2], -6)

    Args:
        bits: Width of a mantissa with its sign, 2 to 24.
        rounding: `"nearest"` (ties to even) or `"stochastic"`.
    """

    bits: int
    rounding: str = "nearest"

    def __post_init__(self) -> None:
        self._check(bits=(2, MAX_BITS))

    def __str__(self) -> str:
        return f"int{self.bits}" + (" stochastic" if self.stochastic else "")

    @property
    def width(self) -> int:
        return self.bits

    @property
    def limit(self) -> int:
        """The largest mantissa."""
        return 2 ** (self.bits - 1) - 1

    @property
    def dtype(self) -> tf.DType:
        """The smallest integer dtype that holds a mantissa."""
        return tf.int8 if self.bits <= 8 else tf.int16 if self.bits <= 16 else tf.int32

    def encode(self, x: Any) -> tuple[tf.Tensor, tf.Tensor]:
        """The integer mantissas of `x` and their int32 exponent."""
        x = tf.cast(tf.convert_to_tensor(x, dtype_hint=tf.float32), tf.float32)
        return self.split(x, noise(seeds.global_seed(), tf.shape(x)) if self.stochastic else None)

    def decode(self, mantissa: Any, exponent: Any) -> tf.Tensor:
        """`mantissa * 2 ** exponent` in float32."""
        return float_bits.decode(mantissa, tf.cast(exponent, tf.int32))

    def round(self, x: tf.Tensor, threshold: tf.Tensor | None = None) -> tf.Tensor:
        exponent = self.exponent(x)
        return self.mantissa(x, exponent, threshold) * float_bits.power_of_two(exponent)

    def split(
        self, x: tf.Tensor, threshold: tf.Tensor | None = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """`encode` for a float32 tensor, rounded as `round` is."""
        exponent = self.exponent(x)
        return float_bits.cast(self.mantissa(x, exponent, threshold), self.dtype), exponent

    def exponent(self, x: tf.Tensor, where: tf.Tensor | None = None) -> tf.Tensor:
        """The exponent for `x`, or for the part of it that `where` marks."""
        top = float_bits.largest_exponent(x, where)
        exponent = tf.maximum(top - (self.bits - 2), MIN_EXPONENT)
        return tf.where(top == float_bits.NON_FINITE, top, exponent)

    def in_steps(self, x: tf.Tensor, exponent: tf.Tensor) -> tf.Tensor:
        """`x / 2 ** exponent`, exactly."""
        if self.bits == 2:  # Only here can the exponent be 127, whose inverse is subnormal.
            x, exponent = (
                tf.where(exponent > 0, x * 0.5, x),
                exponent - tf.cast(exponent > 0, "int32"),
            )
        return x * float_bits.power_of_two(-exponent)

    def mantissa(
        self, x: tf.Tensor, exponent: tf.Tensor, threshold: tf.Tensor | None = None
    ) -> tf.Tensor:
        """The mantissas of `x` at a given exponent, as whole floats."""
        return self.clip(float_bits.to_integer(self.in_steps(x, exponent), threshold))

    def clip(self, mantissa: tf.Tensor) -> tf.Tensor:
        return tf.maximum(tf.minimum(mantissa, float(self.limit)), float(-self.limit))
