"""Products in a block format. Each of the three rounds its operands along the axis that it sums."""

import dataclasses
from collections.abc import Callable

import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.formats import derivatives
from tf_lowprec.kernels import products
from tf_lowprec.kernels.products import Function

Rounding = Callable[[tf.Tensor], tf.Tensor]


@dataclasses.dataclass(frozen=True)
class Roundings:
    """For `y = function(x, w)` with the gradient `g`: those of each product's two operands."""

    output: tuple[Rounding, Rounding]  # x and w
    x_gradient: tuple[Rounding, Rounding]  # g and w
    w_gradient: tuple[Rounding, Rounding]  # g and x


def multiply(function: Function, x: tf.Tensor, w: tf.Tensor, roundings: Roundings) -> tf.Tensor:
    tokens = derivatives.token(x, tf.shape(x)), derivatives.token(w, tf.shape(w))

    @_internals.custom_gradient
    def run(x: tf.Tensor, w: tf.Tensor) -> tuple[tf.Tensor, Callable[..., list[tf.Tensor]]]:
        x, w = tf.stop_gradient(x), tf.stop_gradient(w)
        rounded = roundings.output[0](x), roundings.output[1](w)
        y = function(*rounded)
        shape = y.shape

        def gradients(dy: tf.Tensor) -> list[tf.Tensor]:
            dy = tf.convert_to_tensor(dy)
            g = tf.ensure_shape(tf.stop_gradient(dy), shape)
            operands = [roundings.w_gradient[1](x), roundings.x_gradient[1](w)]
            with _internals.inner_tape(operands) as tape:
                unused = function(*operands)  # A graph prunes it.
            dx = tape.gradient(unused, operands[0], roundings.x_gradient[0](g))
            dw = tape.gradient(unused, operands[1], roundings.w_gradient[0](g))
            kept = [(operand, tf.constant(0)) for operand in rounded]
            from_forward = *kept, 0.0, tokens
            return products.differentiable((dx, dw), function, False, x.shape, dy, from_forward)

        return y, gradients

    return run(x, w)
