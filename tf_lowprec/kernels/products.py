"""A layer's product with its bias and ReLU, on integer mantissas in all three passes.

For the backward pass only the input's mantissas are kept, and for a ReLU one byte per output.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import tensorflow as tf

from tf_lowprec.formats import fusion
from tf_lowprec.formats.bits import power_of_two
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.rounding import on_grid
from tf_lowprec.kernels.lowering import Lowering
from tf_lowprec.kernels.matmul import sum_of_products

Fixed = tuple[tf.Tensor, tf.Tensor]  # Mantissas and their exponent.
Backward = Callable[[tf.Tensor], tuple[tf.Tensor, tf.Tensor, tf.Tensor]]


@dataclasses.dataclass(frozen=True)
class Settings:
    activations: DynamicFixedPoint
    gradients: DynamicFixedPoint
    relu: bool


class Product(Protocol):
    def __call__(
        self, x: tf.Tensor, w: Fixed, bias: tf.Tensor | None, settings: Settings
    ) -> tuple[tf.Tensor, Backward]:
        """The output, and a function from its gradient to those of `x`, `w` and the bias."""


def differentiable(
    product: Product,
    x: tf.Tensor,
    kernel: tuple[tf.Tensor, tf.Tensor, tf.Tensor],
    bias: tf.Tensor | None,
    settings: Settings,
) -> tf.Tensor:
    """Runs `product`. `kernel` is what takes the gradient, the mantissas and the exponent."""

    @tf.custom_gradient
    def run(x: tf.Tensor, _: tf.Tensor, w: tf.Tensor, exponent: tf.Tensor, *bias: tf.Tensor) -> Any:
        fixed_bias = tf.stop_gradient(bias[0]) if bias else None
        y, backward = product(tf.stop_gradient(x), (w, exponent), fixed_bias, settings)
        count = len(bias)

        def gradients(dy: tf.Tensor) -> list[tf.Tensor | None]:
            dx, dw, db = backward(tf.convert_to_tensor(dy))
            return [dx, dw, None, None, *[db] * count]

        return y, gradients

    return run(x, *kernel) if bias is None else run(x, *kernel, bias)


@dataclasses.dataclass(frozen=True)
class Int8Product:
    """int8 times int8, summed in int32."""

    lowering: Lowering

    def __call__(
        self, x: tf.Tensor, w: Fixed, bias: tf.Tensor | None, settings: Settings
    ) -> tuple[tf.Tensor, Backward]:
        lowering, (kernel, kernel_exponent) = self.lowering, w
        shape, rows = x.shape, tf.shape(x)[0]
        mantissa, exponent = fusion.run(_split, fusion.pad_rows(x, 8), format=settings.activations)
        terms = lowering.forward(mantissa, kernel)
        y, active = fusion.run(_output, *terms, exponent, kernel_exponent, bias, relu=settings.relu)

        def unpadded(matrix: tf.Tensor, tail: Any) -> tf.Tensor:
            result = tf.reshape(matrix, [-1, *tail])[:rows]
            result.set_shape([shape[0], *tail])
            return result

        def backward(dy: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
            dy = fusion.pad_to(dy, mantissa.shape[0] or tf.shape(mantissa)[0])
            dy = tf.reshape(dy, [-1, lowering.output_shape[-1]])
            flat, g_exponent = fusion.run(_split_gradient, dy, active, format=settings.gradients)
            g = tf.reshape(flat, [-1, *lowering.output_shape])
            dx = fusion.run(
                _input_gradient, *lowering.input_gradient(g, kernel), g_exponent, kernel_exponent
            )
            terms = lowering.weight_gradient(_after(g, mantissa), g)
            dw = fusion.run(
                _weight_gradient, *terms, exponent, g_exponent, format=settings.gradients
            )
            db = fusion.run(_bias_gradient, flat, g_exponent)
            return unpadded(dx, shape[1:]), lowering.as_weight(dw), db

        return unpadded(y, lowering.output_shape), backward


@dataclasses.dataclass(frozen=True)
class FloatProduct:
    """The same mantissas, scaled by their powers of two and multiplied in float32.

    Its sums are exact up to 2**24. `function(x, w)` must be linear in each argument.
    """

    function: Callable[[tf.Tensor, tf.Tensor], tf.Tensor]

    def __call__(
        self, x: tf.Tensor, w: Fixed, bias: tf.Tensor | None, settings: Settings
    ) -> tuple[tf.Tensor, Backward]:
        rounded, mantissa, exponent = fusion.over_values(
            _round_and_split, [x], format=settings.activations
        )
        y = self.function(rounded, decoded(*w))
        if bias is not None:
            y = tf.nn.bias_add(y, bias)
        active = []
        if settings.relu:
            y = tf.nn.relu(y)
            active.append(y > 0)
            y = _after(active[0], y)

        def backward(dy: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
            g = fusion.over_values(_round_gradient, [dy, *active], format=settings.gradients)
            operands = [decoded(_after(g, mantissa), exponent), decoded(_after(g, w[0]), w[1])]
            with tf.GradientTape(watch_accessed_variables=False) as tape:
                tape.watch(operands)
                unused = self.function(*operands)  # A graph prunes it.
            dx, dw = tape.gradient(unused, operands, g)
            db = tf.reduce_sum(g, axis=list(range(g.shape.rank - 1)))
            return dx, on_grid(dw, settings.gradients), db

        return y, backward


def decoded(mantissa: tf.Tensor, exponent: tf.Tensor) -> tf.Tensor:
    return tf.cast(mantissa, tf.float32) * power_of_two(exponent)


def _after(earlier: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """`x`, but not before `earlier` exists. The executor would otherwise hold large buffers."""
    with tf.control_dependencies([earlier]):
        return tf.identity(x)


def _split(x: tf.Tensor, *, format: DynamicFixedPoint) -> Fixed:
    return format.split(x)


def _round_and_split(x: tf.Tensor, *, format: DynamicFixedPoint) -> tuple[tf.Tensor, ...]:
    mantissa, exponent = format.split(x)
    return decoded(mantissa, exponent), mantissa, exponent


def _through_relu(dy: tf.Tensor, active: tf.Tensor | None) -> tf.Tensor:
    return dy if active is None else tf.where(active, dy, 0.0)


def _split_gradient(dy: tf.Tensor, active: tf.Tensor | None, *, format: DynamicFixedPoint) -> Fixed:
    return format.split(_through_relu(dy, active))


def _round_gradient(
    dy: tf.Tensor, active: tf.Tensor | None = None, *, format: DynamicFixedPoint
) -> tf.Tensor:
    return format.round(_through_relu(dy, active))


def _scaled(sums: tf.Tensor, first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
    return sums * (power_of_two(first) * power_of_two(second))


def _output(
    lefts: Any, rights: Any, first: tf.Tensor, second: tf.Tensor, bias: Any, *, relu: bool
) -> tuple[tf.Tensor, tf.Tensor | None]:
    y = _scaled(sum_of_products(lefts, rights), first, second)
    if bias is not None:
        y += bias
    return (tf.where(y < 0, 0.0, y), y > 0) if relu else (y, None)


def _input_gradient(lefts: Any, rights: Any, first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
    return _scaled(sum_of_products(lefts, rights, transpose_b=True), first, second)


def _weight_gradient(
    left: tf.Tensor, rights: Any, first: tf.Tensor, second: tf.Tensor, *, format: DynamicFixedPoint
) -> tf.Tensor:
    sums = tf.concat([sum_of_products([left], [right]) for right in rights], axis=1)
    return format.round(_scaled(sums, first, second))


def _bias_gradient(g: tf.Tensor, exponent: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(decoded(g, exponent), axis=0)
