"""A layer's product with its bias and ReLU, on integer mantissas in all three passes.

For the backward pass only the input's mantissas are kept, and for a ReLU one flag per output.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import tensorflow as tf

from tf_lowprec.formats import fusion
from tf_lowprec.formats.bits import decode
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.rounding import on_grid
from tf_lowprec.kernels import flags, fused
from tf_lowprec.kernels.lowering import Lowering

Fixed = tuple[tf.Tensor, tf.Tensor]  # Mantissas and their exponent.
Backward = Callable[[tf.Tensor], tuple[tf.Tensor, tf.Tensor, tf.Tensor]]


@dataclasses.dataclass(frozen=True)
class Settings:
    activations: DynamicFixedPoint
    gradients: DynamicFixedPoint
    relu: bool
    trainable: bool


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
            if settings.trainable:  # Or the next layer starts while this one holds its gradient.
                dx = _after(dw, dx if not count else _after(db, dx))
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
        lowering, (kernel, kernel_exponent), format = self.lowering, w, settings.gradients
        shape, rows, columns = x.shape, tf.shape(x)[0], lowering.output_shape[-1]
        flag_bits = flags.bits_per_flag(columns) if settings.relu else 0
        padded = fusion.pad_rows(x, 8)
        mantissa, exponent = fusion.run(fused.split, padded, format=settings.activations)
        terms = *lowering.forward(mantissa, kernel), exponent, kernel_exponent
        y, kept = fusion.run(fused.output, *terms, bias, flag_bits=flag_bits)

        def unpadded(matrix: tf.Tensor, tail: Any) -> tf.Tensor:
            result = tf.reshape(matrix, [-1, *tail])[:rows]
            result.set_shape([shape[0], *tail])
            return result

        def backward(dy: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
            dy = fusion.pad_to(dy, mantissa.shape[0] or tf.shape(mantissa)[0])
            dy = tf.reshape(dy, [-1, columns])
            flat, g_exponent = fusion.run(
                fused.split_gradient, dy, kept, format=format, flag_bits=flag_bits
            )
            g = tf.reshape(flat, [-1, *lowering.output_shape])
            terms = *lowering.input_gradient(g, kernel), g_exponent, kernel_exponent
            dx = fusion.run(fused.input_gradient, *terms)
            factors = *lowering.weight_gradient(_after(g, mantissa), g), exponent, g_exponent
            dw = tf.bitcast(fusion.run(fused.weight_gradient, *factors, format=format), tf.float32)
            db = fusion.run(fused.bias_gradient, flat, g_exponent)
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
        rounded, *saved = fusion.over_values(
            fused.round_and_split, [x], format=settings.activations
        )
        y, kept = self.function(rounded, decode(*w)), None
        if bias is not None:
            y = tf.nn.bias_add(y, bias)
        shape, flag_bits = y.shape, flags.bits_per_flag(y.shape[-1])
        if settings.relu:
            y = tf.nn.relu(y)
            kept = fusion.over_values(flags.pack, [y], bits=flag_bits)
            y = _after(kept, y)

        def backward(dy: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
            # With the static shape of `y`, it is padded as the flags were.
            dy = tf.raw_ops.PlaceholderWithDefault(input=dy, shape=shape)
            g = fusion.over_values(
                fused.round_gradient, [dy], kept, format=settings.gradients, flag_bits=flag_bits
            )
            operands = [decode(_after(g, mantissa), exponent) for mantissa, exponent in (saved, w)]
            with tf.GradientTape(watch_accessed_variables=False) as tape:
                tape.watch(operands)
                unused = self.function(*operands)  # A graph prunes it.
            dx, dw = tape.gradient(unused, operands, g)
            db = tf.reduce_sum(g, axis=list(range(g.shape.rank - 1)))
            return dx, on_grid(dw, settings.gradients), db

        return y, backward


def _after(earlier: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """`x`, but not before `earlier` exists. The executor would otherwise hold large buffers."""
    with tf.control_dependencies([earlier]):
        return tf.identity(x)
