"""Rounds tensors, with a straight-through gradient or with none."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from tf_lowprec import _internals, backend
from tf_lowprec.backend import derivatives
from tf_lowprec.formats import seeds
from tf_lowprec.formats.base import Format, noise
from tf_lowprec.formats.layout import Layout
from tf_lowprec.formats.precision import FormatLike, as_format


@tf.autograph.experimental.do_not_convert
def quantize(x: Any, format: FormatLike, gradient: FormatLike = None) -> tf.Tensor:
    """Puts `x` on the grid of `format`.

        forward:   y = format(x)
        backward:  dx = gradient(dy)

    Higher derivatives pass through both roundings. Rounding is done in float32 and the result has
    the dtype of `x`. An integer tensor comes back as it is. A stochastic format draws from Keras's
    global seed.

    >>> lp.quantize([1.0, -0.3], 8).numpy().tolist()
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
    with backend.guarding_exports():
        return straight_through(x, forward, backward, seeds.global_seed() if stochastic else None)


def straight_through(
    x: tf.Tensor,
    forward: Format | None,
    backward: Format | None,
    seed: tf.Tensor | None = None,
    layout: Layout | None = None,
) -> tf.Tensor:
    """Does what `quantize` does, from a given seed. Without one, nothing is rounded at random."""
    if forward is None and backward is None:
        return x
    rank, chosen = x.shape.rank, backend.current()

    @_internals.custom_gradient
    def rounded(x: tf.Tensor, *seed: tf.Tensor) -> tuple[tf.Tensor, Callable[..., Any]]:
        there, back = (seeds.branch(seed[0], i) if seed else None for i in range(2))
        others = [None] * len(seed)

        def gradients(dy: tf.Tensor) -> list[tf.Tensor | None]:
            if backward is None:
                return [dy, *others]
            dy = tf.convert_to_tensor(dy)  # The gradient of a gather arrives as slices.
            if rank is not None:  # A gradient may know less of its shape than its tensor did.
                dy.set_shape([None] * rank)
            result = on_grid(dy, backward, back, layout, backend.for_gradient(chosen).round)
            return [derivatives.with_gradient_to(backend.after_reading(x, result), dy), *others]

        return on_grid(x, forward, there, layout, chosen.round), gradients

    return rounded(x) if seed is None else rounded(x, seed)


def on_grid(
    x: tf.Tensor,
    format: Format | None,
    seed: tf.Tensor | None = None,
    layout: Layout | None = None,
    rounder: Callable[..., tf.Tensor] | None = None,
) -> tf.Tensor:
    """Returns the rounded values alone, with no gradient.

    `rounder` is a backend's `round`, or `for_export`. By default it is the current backend's.
    """
    if format is None:
        return x
    x = tf.convert_to_tensor(x)
    if x.shape.rank is None:
        rows = tf.reshape(x, [-1, tf.concat([[1], tf.shape(x)], 0)[-1]])
        return tf.reshape(on_grid(rows, format, seed, None, rounder), tf.shape(x))
    threshold = noise(seed, tf.shape(x)) if format.stochastic and seed is not None else None
    rounder = rounder or backend.current().round
    return tf.cast(rounder(format, tf.cast(x, tf.float32), threshold, layout), x.dtype)


def for_export(format: Format, x: tf.Tensor, threshold: Any, layout: Layout | None) -> tf.Tensor:
    """Rounds with plain ops that any runtime has: nothing native, and nothing compiled."""
    return format.round(x, threshold, layout)
