"""The OCP microscaling (MX) formats."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple, Self

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec.formats import bits, blocks
from tf_lowprec.formats.base import Encoded, Format
from tf_lowprec.formats.bits import BIAS, FRACTION_BITS, NON_FINITE, power_of_two
from tf_lowprec.formats.block_fixed_point import BlockFixedPoint
from tf_lowprec.formats.fixed_point import MIN_EXPONENT, DynamicFixedPoint
from tf_lowprec.formats.floating_point import FloatingPoint
from tf_lowprec.formats.layout import Layout

_SIGN = -(2**31)
_SUBNORMAL = 149  # The smallest float32 is 2 ** -149.


class Element(NamedTuple):
    """The small number type of a block. Its normal values have exponents from `low` to `high`."""

    width: int
    fraction_bits: int
    low: int
    high: int
    largest: float


ELEMENTS = {
    "int8": Element(8, 6, 0, 0, 127 / 64),
    "fp8_e4m3": Element(8, 3, -6, 8, 448.0),
    "fp8_e5m2": Element(8, 2, -14, 15, 57344.0),
    "fp6_e2m3": Element(6, 3, 0, 2, 7.5),
    "fp6_e3m2": Element(6, 2, -2, 4, 28.0),
    "fp4_e2m1": Element(4, 1, 0, 2, 6.0),
}


@keras.saving.register_keras_serializable("tf_lowprec")
@dataclasses.dataclass(frozen=True)
class Microscaling(Format):
    """Blocks of 32 small numbers that share a power of two.

        scale = 2 ** max(floor(log2(max|x|)) - high, -127)
        element = clip(round(x / scale), -largest, largest)

    `high` is the exponent of the largest element. A block with NaN or infinity becomes all NaN. In
    `quantize` the blocks run along the last axis, and in a layer along the one that a product sums.

    >>> lp.quantize([7.0, 1.25, -0.3, 0.2], lp.Microscaling("fp4_e2m1")).numpy().tolist()
    [6.0, 1.0, -0.5, 0.0]

    Args:
        element: `"int8"`, `"fp8_e4m3"`, `"fp8_e5m2"`, `"fp6_e2m3"`, `"fp6_e3m2"` or `"fp4_e2m1"`.
        rounding: `"nearest"` (ties to even), `"stochastic"` or `"dithered"`.
    """

    element: str
    rounding: str = "nearest"
    has_blocks, ignores_shape = True, False

    def __post_init__(self) -> None:
        self._check()
        if not isinstance(self.element, str) or self.element not in ELEMENTS:
            raise ValueError(
                f"`element` must be one of {', '.join(map(repr, ELEMENTS))}. "
                f"Received: element={self.element!r}"
            )

    def __str__(self) -> str:
        return self._named(f"mx{self.element}")

    @property
    def _element(self) -> Element:
        return ELEMENTS[self.element]

    @property
    def width(self) -> int:
        return self._element.width

    def round(
        self, x: tf.Tensor, threshold: tf.Tensor | None = None, layout: Layout | None = None
    ) -> tf.Tensor:
        if layout is not None and layout.is_stored:
            return self.split(x, threshold, layout).decoded()
        merged, axis = blocks.merged(x, layout)
        exponent = self._shared(blocks.largest_exponents(merged, axis), -BIAS)
        exponent = blocks.broadcast(exponent, merged, axis)
        if merged is not x:
            exponent = tf.reshape(tf.broadcast_to(exponent, tf.shape(merged)), tf.shape(x))
        # Two's complement reaches one step further down.
        lowest = -2.0 if self.element == "int8" else -self._element.largest
        threshold = self.threshold_for(x, threshold, layout)
        elements = self._elements(_divided(x, exponent), threshold, lowest)
        sign = tf.bitcast(x, tf.int32) & _SIGN
        if self.element == "int8":
            sign = tf.where(elements == 0, 0, sign)
        y = tf.bitcast(_pattern_of_product(tf.abs(elements), exponent) | sign, tf.float32)
        y = tf.where(exponent == NON_FINITE, np.nan, y)
        y.set_shape(x.shape)
        return y

    def _shared(self, top: tf.Tensor, least: int) -> tf.Tensor:
        return tf.where(top == NON_FINITE, top, tf.maximum(top - self._element.high, least))

    def _binade(self, elements: tf.Tensor) -> tf.Tensor:
        field = tf.bitwise.right_shift(tf.bitcast(elements, tf.int32), FRACTION_BITS) & 0xFF
        return tf.clip_by_value(field - BIAS, self._element.low, self._element.high)

    def _elements(self, x: tf.Tensor, threshold: tf.Tensor | None, lowest: float) -> tf.Tensor:
        step = self._binade(x) - self._element.fraction_bits
        rounded = bits.to_integer(x * power_of_two(-step), threshold) * power_of_two(step)
        return tf.maximum(tf.minimum(rounded, self._element.largest), lowest)

    def exponent_shape(self, shape: Sequence[int], layout: Layout | None = None) -> tuple[int, ...]:
        return blocks.exponent_shape(shape, layout)

    def exponent(self, x: tf.Tensor, layout: Layout | None = None) -> tf.Tensor:
        return self._shared(blocks.largest_exponents(*blocks.merged(x, layout)), MIN_EXPONENT)

    def split(
        self,
        x: tf.Tensor,
        threshold: tf.Tensor | None = None,
        layout: Layout | None = None,
        exponent: tf.Tensor | None = None,
    ) -> Encoded:
        """Rounds into elements and scales that round to themselves when they are read again.

        So it never uses the -2 of `"int8"`, which would raise the block's exponent, and no scale is
        so small that a value would be subnormal.
        """
        exponent = self.exponent(x, layout) if exponent is None else exponent
        scaled = _times_power(x, -blocks.fitted(exponent, x))
        threshold = self.threshold_for(x, threshold, layout)
        return Encoded(self._elements(scaled, threshold, -self._element.largest), exponent)

    @functools.cached_property
    def code_values(self) -> np.ndarray:
        width, fraction_bits, low, _, largest = self._element
        codes = np.arange(2**width)
        if self.element == "int8":
            return (codes.astype(np.int8) / 64).astype(np.float32)
        field, fraction = np.divmod(codes[: len(codes) // 2], 2**fraction_bits)
        significands = (field > 0) + fraction / 2**fraction_bits
        sizes = significands * 2.0 ** (low + np.maximum(field - 1, 0))
        sizes[sizes > largest] = np.nan
        return np.concatenate([sizes, -sizes]).astype(np.float32)

    def resolution(self, stored: Encoded) -> tf.Tensor:
        return stored.step() * 2.0 ** (self._element.low - self._element.fraction_bits)

    def accumulator(self, bits: int) -> Format:
        return BlockFixedPoint(DynamicFixedPoint(bits))

    def state_format(self, wanted: Format) -> Format:
        return BlockFixedPoint(wanted) if isinstance(wanted, DynamicFixedPoint) else wanted

    def remainder(
        self, theta: tf.Tensor, shares: tf.Tensor, bits: int, layout: Layout | None = None
    ) -> Encoded:
        stored, accumulator = self.split(theta, None, layout), self.accumulator(bits)
        size, binade = tf.abs(stored.values), self._binade(stored.values)
        rest = shares * power_of_two(binade - self._element.fraction_bits) * stored.step()
        # The step below a power of two is half the one above. Below the largest, the scale drops.
        rest = tf.where(
            (size == power_of_two(binade)) & (binade > self._element.low), rest / 2, rest
        )
        rest = accumulator.round(tf.where(size == 2.0**self._element.high, 0.0, rest), None, layout)
        stays = self.split(theta - rest, None, layout).decoded() == theta
        return accumulator.split(tf.where(stays, rest, 0.0), None, layout)

    def unbiased(self) -> Self:
        return self._with(rounding="dithered") if self.rounding == "nearest" else self

    def resolves(self, bits: int) -> bool:
        _, fraction_bits, low, high, _ = self._element
        return 2 + high - low + fraction_bits >= bits

    def widened(self, need: int, bits: int) -> Self:
        wider = (self._with(element=name) for name in ("int8", "fp8_e4m3", "fp8_e5m2"))
        return next(format for format in (self, *wider) if format.resolves(need))

    def unsaturated(self, need: int) -> Format:
        """Leaves the float elements, whose largest is up to a quarter below a power of two."""
        int8 = self._with(element="int8")
        return int8 if int8.resolves(need) else FloatingPoint(8, 7, self.rounding)


def _times_power(x: tf.Tensor, exponent: tf.Tensor) -> tf.Tensor:
    """Computes `x * 2 ** exponent` in two steps, because 2 ** -127 is subnormal."""
    half = tf.bitwise.right_shift(exponent, 1)
    return x * power_of_two(half) * power_of_two(exponent - half)


# The smallest scale reaches float32's subnormal values, which TensorFlow's float ops take for zero.
# These two handle them as the integers that their bits are.


def _divided(x: tf.Tensor, exponent: tf.Tensor) -> tf.Tensor:
    pattern = tf.bitcast(x, tf.int32)
    size = pattern & ~_SIGN
    tiny = tf.cast(tf.where(pattern < 0, -size, size), tf.float32)
    tiny *= power_of_two(tf.maximum(-_SUBNORMAL - exponent, -BIAS))
    return tf.where(size < 2**FRACTION_BITS, tiny, _times_power(x, -exponent))


def _pattern_of_product(size: tf.Tensor, exponent: tf.Tensor) -> tf.Tensor:
    units = size * power_of_two(tf.minimum(exponent + _SUBNORMAL, 64))
    normal = tf.bitcast(_times_power(size, exponent), tf.int32)
    is_tiny = units < 2.0**FRACTION_BITS
    return tf.where(is_tiny, tf.cast(tf.where(is_tiny, units, 0.0), tf.int32), normal)
