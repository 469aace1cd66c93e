"""Rounding with a straight-through gradient."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from tf_lowprec.formats import fusion, seeds
from tf_lowprec.formats.base import Format, noise
from tf_lowprec.formats.precision import FormatLike, as_format


@tf.autograph.experimental.do_not_convert
def quantize(x: Any, format: FormatLike, gradient: FormatLike = None) -> tf.Tensor:
    """Puts `x` on the grid of `format`.

        forward:   y = format(x)
        backward:  dx = gradient(dy)

    Rounding is done in float32 and the result has the dtype of `x`. An integer tensor comes back
    as it is. A stochastic format draws from Keras's global seed.

    >>> quantize([1.0, -0.3], 8).numpy().tolist()
    [1.0, -0.296875]

    Args:
        x: A tensor, or anything that converts to one.
        format: A format, a number of bits, or `None` to leave the values alone.
        gradient: Likewise, for the gradient.
    """
    forward, backward = as_format(format, "format"), as_format(gradient, "gradient")
    x = tf.convert_to_tensor(x, dtype_hint=tf.float32)
    if not x.dtype.is_floating:
        return x
    stochastic = any(f is not None and f.stochastic for f in (forward, backward))
    return straight_through(x, forward, backward, seeds.global_seed() if stochastic else None)


def straight_through(
    x: tf.Tensor, forward: Format | None, backward: Format | None, seed: tf.Tensor | None = None
) -> tf.Tensor:
    """`quantize` with an explicit seed. Without one, every format rounds to nearest."""
    if forward is None and backward is None:
        return x

    @tf.custom_gradient
    def rounded(x: tf.Tensor, *seed: tf.Tensor) -> tuple[tf.Tensor, Callable[..., Any]]:
        there, back = (seeds.branch(seed[0], i) if seed else None for i in range(2))
        return on_grid(x, forward, there), lambda dy: [
            on_grid(dy, backward, back),
            *[None] * len(seed),
        ]

    return rounded(x) if seed is None else rounded(x, seed)


def on_grid(x: tf.Tensor, format: Format | None, seed: tf.Tensor | None = None) -> tf.Tensor:
    """The rounded values alone, with no gradient."""
    if format is None:
        return x
    x = tf.convert_to_tensor(x)  # The gradient of a gather arrives as slices.
    arrays = [tf.cast(x, tf.float32)]
    if format.stochastic and seed is not None:
        arrays.append(noise(seed, tf.shape(x)))
    return tf.cast(fusion.over_values(_round, arrays, format=format), x.dtype)


def _round(x: tf.Tensor, threshold: tf.Tensor | None = None, *, format: Format) -> tf.Tensor:
    return format.round(x, threshold)
