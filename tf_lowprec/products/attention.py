"""Attention's two products on rounded operands, and their gradients. `Q` is a rounding.

    s  = Q(q) @ Q(k).T          dv = Q(w).T @ Q(dy)
    w  = scoring.weights(s)     ds = Q(the gradient of s, from Q(dy) @ Q(v).T)
    y  = Q(w) @ Q(v)            dq = ds @ Q(k)      dk = ds.T @ Q(q)

Only the mantissas of `q`, `k` and `v` are kept for the backward pass.
"""

from typing import Any

import tensorflow as tf

from tf_lowprec import _internals, backend
from tf_lowprec.backend import derivatives
from tf_lowprec.backend.scoring import Scoring, combined, scores_of
from tf_lowprec.formats.base import Format
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.layout import Layout
from tf_lowprec.formats.precision import Precision

_VECTORS = Layout.vectors(4)


def covers(precision: Precision) -> bool:
    """Whether `attend` takes the activations and gradients of this precision."""
    return all(map(_fits, precision.formats[1:]))


def _fits(format: Format | None) -> bool:
    if type(format) is not DynamicFixedPoint or format.stochastic or not 3 <= format.bits <= 8:
        return False
    return format.per == "row" or (format.per == "tensor" and not format.outliers)


def attend(
    scoring: Scoring, operands: Any, precision: Precision, of_operands: Format | None = None
) -> tf.Tensor:
    """Computes `y` from the queries, keys and values, in the shapes that `Scoring` describes.

    Those three are rounded to `of_operands`, which by default is the format of the activations.
    Derivatives of the gradient are those of float attention at the rounded operands.
    """
    formats: Any = precision.formats[1:]
    with_bias = scoring.bias is not None and _internals.may_need_gradient(scoring.bias)
    inputs = [*operands, *[scoring.bias] * with_bias]
    tokens, forward = list(map(derivatives.token, inputs)), backend.current()

    def in_float(q: tf.Tensor, k: tf.Tensor, v: tf.Tensor, *bias: tf.Tensor) -> tf.Tensor:
        own = scoring._replace(bias=bias[0]) if bias else scoring
        return combined(own.weights(scores_of(q, k)), v)

    def decoded(*kept: Any) -> list[tf.Tensor]:
        return [*(x.decoded() for x in kept[:3]), *kept[3:]]

    @_internals.custom_gradient
    def run(*inputs: tf.Tensor) -> Any:
        rounded: Any = tuple(
            forward.split(of_operands or formats[0], x, _VECTORS) for x in inputs[:3]
        )
        bias = list(map(_internals.detached, inputs[3:]))
        fixed = scoring._replace(bias=bias[0]) if bias else scoring
        y = forward.attend(fixed, rounded, formats[0])
        shape = y.shape

        def gradients(dy: tf.Tensor) -> list[tf.Tensor]:
            chosen, dy = backend.for_gradient(forward), tf.convert_to_tensor(dy)
            dy.set_shape(shape)
            g = chosen.split(formats[1], dy, _VECTORS)
            exact = chosen.attend_gradient(fixed, rounded, g, formats, with_bias)
            exact[3:] = map(_summed_to, exact[3:], bias)
            kept = *rounded, *bias
            return derivatives.as_gradients_of(in_float, exact, dy, kept, decoded, tokens)

        return y, gradients

    return run(*inputs)


def _summed_to(g: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    """Undoes broadcasting: sums `g` over the axes along which `like` has one value."""
    axes = tf.raw_ops.BroadcastGradientArgs(s0=tf.shape(like), s1=tf.shape(g))[0]
    return tf.ensure_shape(tf.reshape(tf.reduce_sum(g, axes), tf.shape(like)), like.shape)
