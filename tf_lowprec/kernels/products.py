"""A layer's product with its bias and ReLU, on integer mantissas in all three passes.

For the backward pass only the input's mantissas are kept, and for a ReLU one flag per output.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.formats import derivatives, fusion
from tf_lowprec.formats.bits import decode
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.layout import Layout
from tf_lowprec.formats.rounding import on_grid
from tf_lowprec.kernels import flags, fused
from tf_lowprec.kernels.lowering import Lowering

Fixed = tuple[tf.Tensor, tf.Tensor]  # Mantissas and their exponents.
Function = Callable[[tf.Tensor, tf.Tensor], tf.Tensor]  # Linear in each argument.
# From the gradient of a product's output to those of its input, its kernel and its bias.
Backward = Callable[[tf.Tensor], tuple[tf.Tensor, tf.Tensor, tf.Tensor]]


@dataclasses.dataclass(frozen=True)
class Settings:
    activations: DynamicFixedPoint
    gradients: DynamicFixedPoint
    relu: bool
    trainable: bool
    kernel_layout: Layout

    def rounds_once(self, w: Fixed) -> bool:
        """Whether one rounding of the gradient serves both backward products."""
        return self.activations.per == self.gradients.per == "tensor" and not w[1].shape.rank


# Returns the output, what is kept of the input, and the backward pass.
Product = Callable[
    [tf.Tensor, Fixed, tf.Tensor | None, Settings], tuple[tf.Tensor, Fixed, Backward]
]


def multiply(
    function: Function,
    product: Product,
    x: tf.Tensor,
    kernel: tuple[tf.Tensor, tf.Tensor, tf.Tensor],
    bias: tf.Tensor | None,
    settings: Settings,
) -> tf.Tensor:
    """`function(x, kernel)` on mantissas, as `product` computes it.

    `kernel` is what takes the gradient, the mantissas and the exponent. Derivatives of the gradient
    are those of `function` at the rounded operands, in float32.
    """
    tokens = derivatives.token(x, tf.shape(x)), derivatives.token(kernel[0], tf.shape(kernel[1]))
    shape = x.shape

    @_internals.custom_gradient
    def run(x: tf.Tensor, _: tf.Tensor, w: tf.Tensor, exponent: tf.Tensor, *bias: tf.Tensor) -> Any:
        fixed_bias = tf.stop_gradient(bias[0]) if bias else None
        y, kept, backward = product(tf.stop_gradient(x), (w, exponent), fixed_bias, settings)

        def gradients(dy: tf.Tensor) -> list[tf.Tensor | None]:
            dy = tf.convert_to_tensor(dy)
            dx, dw, db = backward(tf.stop_gradient(dy))
            if settings.trainable:  # Or the next layer starts while this one holds its gradient.
                dx = _after(dw, dx if fixed_bias is None else _after(db, dx))
            exact = (dx, dw) if fixed_bias is None else (dx, dw, db)
            operands = kept, (w, exponent), 0.0 if fixed_bias is None else fixed_bias, tokens
            dx, dw, *db = differentiable(exact, function, settings.relu, shape, dy, operands)
            return [dx, dw, None, None, *db]

        return y, gradients

    return run(x, *kernel) if bias is None else run(x, *kernel, bias)


def differentiable(
    gradients: tuple[tf.Tensor, ...],
    function: Function,
    relu: bool,
    x_shape: tf.TensorShape,
    dy: tf.Tensor,
    from_forward: Any,
) -> list[tf.Tensor]:
    """`gradients`, with the derivatives that those of `function` have at the rounded operands."""
    # Copies, because a derivative of this graph reaches no further back than this graph.
    x, w, bias, (x_token, w_token) = tf.nest.map_structure(tf.identity, from_forward)

    def operands() -> list[tf.Tensor]:
        by_row = tf.reshape(x[1], [-1] + [1] * (x_shape.rank - 1))
        rows = tf.ensure_shape(decode(x[0], by_row)[: tf.shape(dy)[0]], x_shape)
        return [derivatives.passing(rows, x_token), derivatives.passing(decode(*w), w_token), dy]

    def in_float(x: tf.Tensor, w: tf.Tensor, dy: tf.Tensor) -> list[tf.Tensor]:
        with _internals.inner_tape([x, w]) as tape:
            y = function(x, w)
        g = tf.where(y + bias > 0, dy, 0.0) if relu else dy
        return [*tape.gradient(y, [x, w], g), fused.channel_sums(g)]

    return derivatives.differentiated_as(gradients, in_float, operands, (x_token, w_token), dy)


@dataclasses.dataclass(frozen=True)
class Int8Product:
    """XLA's int8 times int8, summed in int32."""

    lowering: Lowering

    def __call__(
        self, x: tf.Tensor, w: Fixed, bias: tf.Tensor | None, settings: Settings
    ) -> tuple[tf.Tensor, Fixed, Backward]:
        lowering, (kernel, kernel_exponent), format = self.lowering, w, settings.gradients
        shape, rows, columns = x.shape, tf.shape(x)[0], lowering.output_shape[-1]
        flag_bits = flags.bits_per_flag(columns) if settings.relu else 0
        padded = fusion.pad_rows(x, 8)
        mantissa, exponent = fusion.run(fused.split, padded, format=settings.activations)
        kernel_exponent = settings.kernel_layout.flat_channels(kernel_exponent)
        terms = *lowering.forward(mantissa, kernel), exponent, kernel_exponent
        y, kept = fusion.run(fused.output, *terms, bias, flag_bits=flag_bits)

        def unpadded(matrix: tf.Tensor, tail: Any) -> tf.Tensor:
            result = tf.reshape(matrix, [-1, *tail])[:rows]
            result.set_shape([shape[0], *tail])
            return result

        def backward(dy: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
            dy = fusion.pad_to(dy, mantissa.shape[0] or tf.shape(mantissa)[0])
            options: dict[str, Any] = {"format": format, "flag_bits": flag_bits}
            if settings.rounds_once(w):
                g = fusion.run(fused.split_gradient, dy, kept, **options)
                db = fusion.run(fused.bias_gradient, *g)
                for_input = for_weight = g
            else:
                for_input, for_weight, db = fusion.run(
                    fused.split_gradient_twice, dy, exponent, kernel_exponent, kept, **options
                )
            g_input, g_weight = (
                tf.reshape(g.values, [-1, *lowering.output_shape]) for g in (for_input, for_weight)
            )
            dx = fusion.run(
                fused.input_gradient,
                *lowering.input_gradient(g_input, kernel),
                for_input.exponent,
                _top(kernel_exponent),
            )
            dw = fusion.run(
                fused.weight_gradient,
                *lowering.weight_gradient(_after(g_weight, mantissa), g_weight),
                _top(exponent),
                for_weight.exponent,
                format=format.for_weight_gradient(),
                channel_axis=lowering.channel_axis,
            )
            return unpadded(dx, shape[1:]), lowering.as_weight(tf.bitcast(dw, tf.float32)), db

        return unpadded(y, lowering.output_shape), (mantissa, exponent), backward


@dataclasses.dataclass(frozen=True)
class FloatProduct:
    """The same mantissas, scaled by their powers of two and multiplied in float32.

    Its sums are exact up to 2**24.
    """

    function: Function

    def __call__(
        self, x: tf.Tensor, w: Fixed, bias: tf.Tensor | None, settings: Settings
    ) -> tuple[tf.Tensor, Fixed, Backward]:
        over = fusion.over_values if settings.activations.ignores_shape else fusion.over_rows
        rounded, mantissa, exponent = over(fused.round_and_split, [x], format=settings.activations)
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
            w_exponent = settings.kernel_layout.flat_channels(w[1])
            for_input, for_weight, db = rounded_gradients(dy, w_exponent)
            operands = [
                decode(_after(for_weight, mantissa), _top(exponent)),
                decode(_after(for_input, w[0]), _top(w_exponent)),
            ]
            with _internals.inner_tape(operands) as tape:
                unused = self.function(*operands)  # A graph prunes it.
            if for_input is for_weight:
                dx, dw = tape.gradient(unused, operands, for_input)
            else:
                dx = tape.gradient(unused, operands[0], for_input)
                dw = tape.gradient(unused, operands[1], for_weight)
            format = settings.gradients.for_weight_gradient()
            return dx, on_grid(dw, format, layout=settings.kernel_layout, native=False), db

        def rounded_gradients(dy: tf.Tensor, w_exponent: tf.Tensor) -> tuple[tf.Tensor, ...]:
            format, once = settings.gradients, settings.rounds_once(w)
            if once and format.ignores_shape:
                g = fusion.over_values(
                    fused.round_gradient, [dy], kept, format=format, flag_bits=flag_bits
                )
                return g, g, fused.channel_sums(g)
            if kept is not None:
                dy = fusion.over_values(fused.active_part, [dy], kept, flag_bits=flag_bits)
            if once:
                g = on_grid(dy, format, layout=Layout.samples(dy.shape.rank), native=False)
                return g, g, fused.channel_sums(g)
            return fusion.over_rows(
                fused.round_gradient_twice, [dy, exponent], w_exponent, format=format
            )

        return y, (mantissa, exponent), backward


def _top(exponent: tf.Tensor) -> tf.Tensor:
    return tf.reduce_max(exponent) if exponent.shape.rank else exponent


def _after(earlier: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """`x`, but not before `earlier` exists. The executor would otherwise hold large buffers."""
    with tf.control_dependencies([earlier]):
        return tf.identity(x)
