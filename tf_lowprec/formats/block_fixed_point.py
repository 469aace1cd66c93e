"""Fixed point with an exponent for each block: the accumulators and state of MX weights."""

import dataclasses
from collections.abc import Sequence

import tensorflow as tf

from tf_lowprec.formats import bits as float_bits
from tf_lowprec.formats import blocks
from tf_lowprec.formats.base import Encoded, Format
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.layout import Layout


@dataclasses.dataclass(frozen=True)
class BlockFixedPoint(Format):
    """`plain`, applied to each block as to a tensor of its own."""

    plain: DynamicFixedPoint
    has_blocks, ignores_shape = True, False

    @property
    def rounding(self) -> str:  # type: ignore[override]
        return self.plain.rounding

    @property
    def width(self) -> int:
        return self.plain.bits

    @property
    def dtype(self) -> tf.DType:
        return self.plain.dtype

    def exponent_shape(self, shape: Sequence[int], layout: Layout | None = None) -> tuple[int, ...]:
        return blocks.exponent_shape(shape, layout)

    def exponent(self, x: tf.Tensor, layout: Layout | None = None) -> tf.Tensor:
        return self.plain.exponent_for(blocks.largest_exponents(*blocks.merged(x, layout)))

    def split(
        self,
        x: tf.Tensor,
        threshold: tf.Tensor | None = None,
        layout: Layout | None = None,
        exponent: tf.Tensor | None = None,
    ) -> Encoded:
        exponent = self.exponent(x, layout) if exponent is None else exponent
        mantissa = self.plain.mantissa(x, blocks.fitted(exponent, x), threshold, layout)
        return Encoded(float_bits.cast(mantissa, self.dtype), exponent)

    def round(
        self, x: tf.Tensor, threshold: tf.Tensor | None = None, layout: Layout | None = None
    ) -> tf.Tensor:
        return self.split(x, threshold, layout).decoded()

    def resolution(self, stored: Encoded) -> tf.Tensor:
        return stored.step()

    def remainder(
        self, theta: tf.Tensor, shares: tf.Tensor, bits: int, layout: Layout | None = None
    ) -> Encoded:
        raise TypeError("No weight has this format.")

    def resolves(self, bits: int) -> bool:
        return self.plain.resolves(bits)

    def widened(self, need: int, bits: int) -> Format:
        return BlockFixedPoint(self.plain.widened(need, bits))
