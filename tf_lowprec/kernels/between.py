"""ReLU, max pooling and batch normalization that keep little for the backward pass."""

import functools
from typing import Any

import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.formats import derivatives
from tf_lowprec.native.library import ops, shaped

_WINDOW = ("size_h", "size_w", "stride_h", "stride_w", "padding")


def relu(x: tf.Tensor, cap: float | None = None) -> tf.Tensor:
    """ReLU, limited to `cap` if there is one. The backward pass keeps one bit for each value."""
    return shaped(ops().lowprec_relu(x, [] if cap is None else cap).y, x.shape)


def _where_flagged(flags: tf.Tensor, dy: tf.Tensor) -> list[tf.Tensor | None]:
    dy = tf.convert_to_tensor(dy)
    return [shaped(ops().lowprec_relu_gradient(dy, flags), dy.shape), None]


tf.RegisterGradient("LowprecRelu")(lambda op, dy, _: _where_flagged(op.outputs[1], dy))
tf.RegisterGradient("LowprecReluGradient")(lambda op, dy: _where_flagged(op.inputs[1], dy))


def max_pool(x: tf.Tensor, size: Any, strides: Any, padding: str) -> tf.Tensor:
    """Max pooling of images with channels last. The backward pass keeps one byte per result."""
    window = dict(zip(_WINDOW, (*size, *strides, int(padding == "same")), strict=True))
    return ops().lowprec_max_pool(x, **window).y


def _as_chosen(
    op: tf.Operation, values: Any, choices: tf.Tensor, x_shape: Any, backward: int
) -> tf.Tensor:
    window = {name: op.get_attr(name) for name in _WINDOW}
    values = tf.convert_to_tensor(values)
    return ops().lowprec_as_chosen(values, choices, x_shape, backward=backward, **window)


@tf.RegisterGradient("LowprecMaxPool")
def _(op: tf.Operation, dy: tf.Tensor, _: Any) -> tf.Tensor:
    x = op.inputs[0]
    return shaped(_as_chosen(op, dy, op.outputs[1], tf.shape(x), 1), x.shape)


@tf.RegisterGradient("LowprecAsChosen")
def _(op: tf.Operation, arriving: tf.Tensor) -> list[tf.Tensor | None]:
    values, choices, x_shape = op.inputs
    found = _as_chosen(op, arriving, choices, x_shape, 1 - op.get_attr("backward"))
    return [shaped(found, values.shape), None, None]


def normalize(
    x: tf.Tensor, gamma: tf.Tensor, beta: tf.Tensor, epsilon: float
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """The normalized `x`, and the mean and variance of each channel, which have no gradient.

    The backward pass works from a 16-bit copy of `x - mean`.
    """
    shape, statistics = x.shape, list[tf.Tensor]()
    tokens = derivatives.token(x, tf.shape(x)), derivatives.token(gamma, tf.shape(gamma))

    def in_float(x: tf.Tensor, gamma: tf.Tensor, dy: tf.Tensor) -> list[tf.Tensor]:
        mean = functools.partial(tf.reduce_mean, axis=list(range(shape.rank - 1)))
        x = x - mean(x)
        inverse, count = tf.math.rsqrt(mean(x * x) + epsilon), tf.size(x) // shape[-1]
        n = x * inverse
        sums = [mean(part) * tf.cast(count, tf.float32) for part in (dy * n, dy)]
        return [gamma * inverse * (dy - mean(dy) - n * mean(dy * n)), *sums]

    @_internals.custom_gradient
    def run(x: tf.Tensor, gamma: tf.Tensor, beta: tf.Tensor) -> Any:
        x, gamma, beta = map(tf.stop_gradient, (x, gamma, beta))
        y, mean, variance, step, kept = ops().lowprec_normalize(x, gamma, beta, epsilon)
        statistics.extend(shaped(part, gamma.shape) for part in (mean, variance))

        def gradients(dy: tf.Tensor) -> list[tf.Tensor]:
            dy = tf.convert_to_tensor(dy)
            exact = ops().lowprec_normalize_gradient(
                tf.stop_gradient(dy), gamma, epsilon, variance, step, kept
            )
            values, steps, scale, *copies = map(tf.identity, (kept, step, gamma, *tokens))

            def operands() -> list[tf.Tensor]:
                centred = tf.ensure_shape(tf.cast(values, tf.float32) * steps, shape)
                return [*map(derivatives.passing, (centred, scale), copies), dy]

            exact = list(map(shaped, exact, (shape, gamma.shape, gamma.shape)))
            return derivatives.differentiated_as(exact, in_float, operands, copies, dy)

        return shaped(y, shape), gradients

    return run(x, gamma, beta), *statistics
