"""Dynamic fixed point: integer mantissas that share an exponent."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Self

import keras
import tensorflow as tf

from tf_lowprec.formats import bits as float_bits
from tf_lowprec.formats import outliers as outlier_rule
from tf_lowprec.formats import seeds
from tf_lowprec.formats.base import Encoded, Format, noise
from tf_lowprec.formats.layout import Layout, sizes_of

MAX_BITS = 24
MIN_EXPONENT = -100


@keras.saving.register_keras_serializable("tf_lowprec")
@dataclasses.dataclass(frozen=True)
class DynamicFixedPoint(Format):
    """Signed `bits`-bit mantissas with one exponent per tensor, channel or row.

        e = max(floor(log2(max|x|)) - (bits - 2), -100)
        mantissa = clip(round(x / 2**e), -(2**(bits - 1) - 1), 2**(bits - 1) - 1)

    Values that share an exponent with NaN or infinity get the exponent 128, and decode as
    non-finite.

    >>> mantissa, exponent = lp.DynamicFixedPoint(8).encode([1.0, -0.3, 0.0234375])
    >>> mantissa.numpy().tolist(), int(exponent)
    ([64, -19, 2], -6)
    >>> lp.DynamicFixedPoint(8, per="row").encode([[1.0, -0.3], [0.0, 40.0]])[1].numpy().tolist()
    [[-6], [-1]]
    >>> lp.DynamicFixedPoint(8, outliers=True).encode([0.5, -0.3, 0.1, 300.0])[0].numpy().tolist()
    [32, -19, 6, 19200]

    Args:
        bits: Width of a mantissa with its sign, 2 to 24.
        rounding: `"nearest"` (ties to even), `"stochastic"`, or `"dithered"`: unbiased, with a
            threshold that depends on a value's position alone.
        per: What shares an exponent: the `"tensor"`, a `"channel"` (an index of the last axis) or
            a `"row"` (a vector along it). In a layer, a weight's channel is an output channel or
            an embedding's token, and a convolution's row is a whole sample.
        outliers: Whether the exponent follows the bulk of the values, and not the largest. The few
            beyond its range keep the same step in up to 24 bits: at most 1 in 32, or four of a
            short row. This is for activations and gradients.
    """

    bits: int
    rounding: str = "nearest"
    per: str = dataclasses.field(default="tensor", kw_only=True)
    outliers: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        self._check(bits=(2, MAX_BITS))
        if self.per not in ("tensor", "channel", "row"):
            raise ValueError(
                f"`per` must be 'tensor', 'channel' or 'row'. Received: per={self.per!r}"
            )
        if not isinstance(self.outliers, bool):
            raise ValueError(
                f"`outliers` must be True or False. Received: outliers={self.outliers!r}"
            )
        if self.outliers and self.bits < 3:
            raise ValueError("With `outliers=True`, `bits` must be at least 3. Received: bits=2")

    def __str__(self) -> str:
        name = self._named(f"int{self.bits}" + ("" if self.per == "tensor" else f" per {self.per}"))
        return f"{name} with outliers" if self.outliers else name

    @property
    def width(self) -> int:
        return self.bits

    @property
    def limit(self) -> int:
        """The largest mantissa that is no outlier."""
        return 2 ** (self.bits - 1) - 1

    @property
    def dtype(self) -> tf.DType:
        """The smallest integer dtype that holds any mantissa."""
        return tf.int32 if self.outliers else self.bulk_dtype

    @property
    def bulk_dtype(self) -> tf.DType:
        """The smallest integer dtype that holds a mantissa which is no outlier."""
        return tf.int8 if self.bits <= 8 else tf.int16 if self.bits <= 16 else tf.int32

    @property
    def is_fine(self) -> bool:
        return self.per != "tensor" or self.outliers

    @property
    def ignores_shape(self) -> bool:
        return not self.is_fine and super().ignores_shape

    def encode(self, x: Any) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns the integer mantissas of `x`, and int32 exponents that broadcast against them."""
        x = tf.cast(tf.convert_to_tensor(x, dtype_hint=tf.float32), tf.float32)
        threshold = noise(seeds.global_seed(), tf.shape(x)) if self.stochastic else None
        mantissa, exponent = self.split(x, threshold)
        return mantissa, exponent

    def decode(self, mantissa: Any, exponent: Any) -> tf.Tensor:
        """Returns `mantissa * 2 ** exponent` in float32."""
        return float_bits.decode(mantissa, tf.cast(exponent, tf.int32))

    def round(
        self,
        x: tf.Tensor,
        threshold: tf.Tensor | None = None,
        layout: Layout | None = None,
        exponent: tf.Tensor | None = None,
    ) -> tf.Tensor:
        exponent = self.exponent(x, layout) if exponent is None else exponent
        return self.mantissa(x, exponent, threshold, layout) * float_bits.power_of_two(exponent)

    def split(
        self,
        x: tf.Tensor,
        threshold: tf.Tensor | None = None,
        layout: Layout | None = None,
        exponent: tf.Tensor | None = None,
    ) -> Encoded:
        exponent = self.exponent(x, layout) if exponent is None else exponent
        mantissa = self.mantissa(x, exponent, threshold, layout)
        return Encoded(float_bits.cast(mantissa, self.dtype), exponent)

    def exponent(
        self,
        x: tf.Tensor,
        layout: Layout | None = None,
        where: tf.Tensor | None = None,
        rows: tf.Tensor | None = None,
    ) -> tf.Tensor:
        """The exponents for `x`, or for the part of it that `where` marks.

        If the first axis was padded with zeros, `rows` is the size that it had before. Padding must
        not raise a group's allowance of outliers.
        """
        apart = self._apart(x.shape, layout)
        exponent = self.exponent_for(float_bits.largest_exponent(x, where, apart))
        if not self.outliers:
            return exponent
        most = min(outlier_rule.MOST_EXTRA_BITS, MAX_BITS - self.bits)
        most = tf.where(
            exponent == float_bits.NON_FINITE, 0, tf.minimum(exponent - MIN_EXPONENT, most)
        )
        x = x if where is None else tf.where(where, x, 0.0)
        sizes = sizes_of(x) if rows is None else [rows, *sizes_of(x)[1:]]
        count = math.prod(n for axis, n in enumerate(sizes) if axis not in (apart or ()))
        return exponent - outlier_rule.extra_bits(self, x, exponent, most, apart, count)

    def exponent_for(self, top: tf.Tensor) -> tf.Tensor:
        """That of values whose largest has the exponent `top`."""
        exponent = tf.maximum(top - (self.bits - 2), MIN_EXPONENT)
        return tf.where(top == float_bits.NON_FINITE, top, exponent)

    def exponent_shape(self, shape: Sequence[int], layout: Layout | None = None) -> tuple[int, ...]:
        apart = self._apart(shape, layout)
        return () if apart is None else tuple(n if i in apart else 1 for i, n in enumerate(shape))

    def _apart(self, shape: Sequence[int], layout: Layout | None) -> tuple[int, ...] | None:
        """The axes along which the exponent varies."""
        if self.per == "tensor":
            return None
        layout = layout or Layout.vectors(len(shape))
        return layout.channels if self.per == "channel" else layout.rows

    def in_steps(self, x: tf.Tensor, exponent: tf.Tensor) -> tf.Tensor:
        """`x / 2 ** exponent`, exactly."""
        if self.bits == 2:  # Only here can the exponent be 127, whose inverse is subnormal.
            x, exponent = (
                tf.where(exponent > 0, x * 0.5, x),
                exponent - tf.cast(exponent > 0, "int32"),
            )
        return x * float_bits.power_of_two(-exponent)

    def mantissa(
        self,
        x: tf.Tensor,
        exponent: tf.Tensor,
        threshold: tf.Tensor | None = None,
        layout: Layout | None = None,
    ) -> tf.Tensor:
        """The mantissas of `x` at a given exponent, as whole floats."""
        threshold = self.threshold_for(x, threshold, layout)
        mantissa = float_bits.to_integer(self.in_steps(x, exponent), threshold)
        if not self.outliers:
            return self.clip(mantissa)
        # A group's largest value stays below the next power of two, as it does without outliers.
        extra = self._with(outliers=False).exponent(x, layout) - exponent
        limit = float_bits.power_of_two(extra + (self.bits - 1)) - 1
        return tf.maximum(tf.minimum(mantissa, limit), -limit)

    def clip(self, mantissa: tf.Tensor) -> tf.Tensor:
        return tf.maximum(tf.minimum(mantissa, float(self.limit)), float(-self.limit))

    def resolution(self, stored: Encoded) -> tf.Tensor:
        return stored.step()

    def accumulator(self, bits: int) -> "DynamicFixedPoint":
        return DynamicFixedPoint(bits, per=self.per)

    def remainder(
        self, theta: tf.Tensor, shares: tf.Tensor, bits: int, layout: Layout | None = None
    ) -> Encoded:
        exponent = self.exponent(theta, layout)
        half = 2.0 ** (bits - 2)
        rest = tf.clip_by_value(tf.round(shares * (2 * half)), 1 - half, half)
        # If the largest weight is a power of two, the least pull on it would lower the exponent.
        size, edge = tf.abs(self.in_steps(theta, exponent)), 2.0 ** (self.bits - 2)
        above = float_bits.largest_exponent(size, size > edge, self._apart(size.shape, layout))
        rest = tf.where((size == edge) & (above < 0), 0.0, rest)
        return Encoded(float_bits.cast(rest, self.accumulator(bits).dtype), exponent - (bits - 1))

    def state_format(self, wanted: Format) -> Format:
        takes_channels = self.per != "tensor" and isinstance(wanted, DynamicFixedPoint)
        return wanted._with(per=self.per) if takes_channels else wanted

    def for_weight_gradient(self) -> Self:
        return self.undithered()._with(per="tensor" if self.per == "tensor" else "channel")

    def unbiased(self) -> Self:
        return self._with(rounding="dithered") if self.rounding == "nearest" else self

    def resolves(self, bits: int) -> bool:
        return self.bits >= bits

    def widened(self, need: int, bits: int) -> Self:
        return self._with(bits=max(self.bits, bits))
