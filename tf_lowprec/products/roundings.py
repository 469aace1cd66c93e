"""The two ways in which the operands of a product and of its gradients are rounded."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from tf_lowprec.backend import Backend, Operand
from tf_lowprec.formats.base import Encoded
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.layout import Layout

Pair = tuple[Operand, Any]
Rounder = Callable[[tf.Tensor], tf.Tensor]


@dataclasses.dataclass(frozen=True)
class FixedPoint:
    """Rounds the input once, and keeps only its mantissas for the backward pass.

    Attributes:
        kernel_layout: The layout by which the kernel's gradient is rounded. `None` leaves that
            gradient as it is, for a second operand that is no weight.
    """

    activations: DynamicFixedPoint
    gradients: DynamicFixedPoint
    kernel_layout: Layout | None

    def for_output(self, backend: Backend, x: tf.Tensor, w: Encoded) -> tuple[Pair, Pair]:
        """Returns the rounded `x` and `w`, and then what `for_gradients` needs of them."""
        rounded = backend.split(self.activations, x, Layout.samples(x.shape.rank)), w
        return rounded, rounded

    def for_gradients(
        self,
        backend: Backend,
        g: tf.Tensor,
        x: Operand,
        w: Encoded,
        has_bias: bool,
        is_trained: bool,
    ) -> tuple[Pair, Pair, Any]:
        """Returns the operands of the two backward products, and the bias's gradient."""
        is_frozen = self.kernel_layout is not None and not is_trained
        for_input, for_weight, sums = backend.split_gradient(
            self.gradients, g, x, w, has_bias, is_frozen
        )
        return (for_input, w), (x, for_weight), sums

    def weight_product(self, backend: Backend) -> Callable[..., tf.Tensor]:
        """Returns the backend's `weight_gradient`, with any rounding of its result."""
        format, layout = self.gradients.for_weight_gradient(), self.kernel_layout
        if layout is None:
            return backend.weight_gradient
        return functools.partial(backend.rounded_weight_gradient, format, layout)


@dataclasses.dataclass(frozen=True)
class Blocks:
    """Rounds the operands anew for each product, in blocks along the axis that it sums.

    It has the methods of `FixedPoint`, and takes no bias. Each field has the functions that round
    one product's two operands.
    """

    output: tuple[Rounder, ...]  # These round x and w.
    input_gradient: tuple[Rounder, ...]  # These round g and w.
    weight_gradient: tuple[Rounder, ...]  # These round g and x.

    def for_output(self, backend: Backend, x: tf.Tensor, w: Encoded) -> tuple[Pair, Pair]:
        return _rounded(self.output, x, w.values), (Encoded(x), w)

    def for_gradients(
        self,
        backend: Backend,
        g: tf.Tensor,
        x: Operand,
        w: Encoded,
        has_bias: bool,
        is_trained: bool,
    ) -> tuple[Pair, Pair, Any]:
        for_weight = _rounded(self.weight_gradient, g, x.values)[::-1]
        return _rounded(self.input_gradient, g, w.values), for_weight, None

    def weight_product(self, backend: Backend) -> Callable[..., tf.Tensor]:
        # The weight rounds its own gradient, where the layer reads it.
        return backend.weight_gradient


Rounding = FixedPoint | Blocks


def _rounded(rounders: tuple[Rounder, ...], a: tf.Tensor, b: tf.Tensor) -> Pair:
    return Encoded(rounders[0](a)), Encoded(rounders[1](b))
