"""Rounding with a straight-through gradient."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.formats import compiled, derivatives, fusion, seeds
from tf_lowprec.formats.base import Encoded, Format, noise
from tf_lowprec.formats.layout import Layout, layout_of
from tf_lowprec.formats.precision import FormatLike, as_format
from tf_lowprec.native import library


@tf.autograph.experimental.do_not_convert
def quantize(x: Any, format: FormatLike, gradient: FormatLike = None) -> tf.Tensor:
    """Puts `x` on the grid of `format`.

        forward:   y = format(x)
        backward:  dx = gradient(dy)

    Higher derivatives pass through both roundings. Rounding is done in float32 and the result has
    the dtype of `x`. An integer tensor comes back as it is. A stochastic format draws from Keras's
    global seed.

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
    with fusion.guarding_exports():
        return straight_through(x, forward, backward, seeds.global_seed() if stochastic else None)


def straight_through(
    x: tf.Tensor,
    forward: Format | None,
    backward: Format | None,
    seed: tf.Tensor | None = None,
    layout: Layout | None = None,
) -> tf.Tensor:
    """`quantize` with an explicit seed. Without one, a stochastic format rounds to nearest."""
    if forward is None and backward is None:
        return x
    rank, native = x.shape.rank, library.is_wanted()

    @_internals.custom_gradient
    def rounded(x: tf.Tensor, *seed: tf.Tensor) -> tuple[tf.Tensor, Callable[..., Any]]:
        there, back = (seeds.branch(seed[0], i) if seed else None for i in range(2))
        others = [None] * len(seed)

        def gradients(dy: tf.Tensor) -> list[tf.Tensor | None]:
            if backward is None:
                return [dy, *others]
            dy = _of_rank(dy, rank)
            result = on_grid(dy, backward, back, layout, native=native and library.can_run())
            return [derivatives.passing(result, dy), *others]

        return on_grid(x, forward, there, layout, native=native), gradients

    return rounded(x) if seed is None else rounded(x, seed)


def on_grid(
    x: tf.Tensor,
    format: Format | None,
    seed: tf.Tensor | None = None,
    layout: Layout | None = None,
    *,
    fused: bool = True,
    native: bool | None = None,
) -> tf.Tensor:
    """The rounded values alone, with no gradient. Unless `fused`, in ops that any runtime has.

    `native` says whether a native op may do it. By default that depends on where this is called.
    """
    if format is None:
        return x
    x = tf.convert_to_tensor(x)  # The gradient of a gather arrives as slices.
    if x.shape.rank is None and not format.ignores_shape:
        rows = tf.reshape(x, [-1, tf.concat([[1], tf.shape(x)], 0)[-1]])
        return tf.reshape(on_grid(rows, format, seed, fused=fused, native=native), tf.shape(x))
    arrays = [tf.cast(x, tf.float32)]
    if format.stochastic and seed is not None:
        arrays.append(noise(seed, tf.shape(x)))
    if not fused:
        return tf.cast(_round(*arrays, format=format, layout=layout), x.dtype)
    attributes = compiled.attributes(format, layout, x.shape.rank)
    if attributes and (library.is_wanted() if native is None else native):
        y = library.ops().lowprec_round(tf.stop_gradient(arrays[0]), **attributes)
        return tf.cast(library.shaped(y, x.shape), x.dtype)
    if format.ignores_shape:
        return tf.cast(fusion.over_values(_round, arrays, format=format), x.dtype)
    # Several leading axes of rows are as good as one, which is the one that can be padded.
    layout = layout_of(x, layout)
    extra = len(layout.rows) - 1
    can_merge = extra > 0 and layout.rows[-1] == extra and not layout.summed
    if can_merge and not x.shape.is_fully_defined():
        tail = [x.shape[i] or tf.shape(x)[i] for i in range(extra + 1, x.shape.rank)]
        arrays = [tf.reshape(array, [-1, *tail]) for array in arrays]
        layout = Layout((0,), tuple(axis - extra for axis in layout.channels))
    y = fusion.over_rows(_round, arrays, format=format, layout=layout)
    y = tf.reshape(y, tf.shape(x))
    y.set_shape(x.shape)
    return tf.cast(y, x.dtype)


def split(x: tf.Tensor, format: Format, layout: Layout) -> Encoded:
    """The mantissas and exponents of a float32 tensor, with no gradient."""
    attributes = compiled.attributes(format, layout, x.shape.rank)
    if not (attributes and compiled.is_native(format, 16) and library.is_wanted()):
        if not tf.executing_eagerly():
            return fusion.over_rows(_split, [x], format=format, layout=layout)
        return _split(tf.stop_gradient(x), format=format, layout=layout)
    values, exponents = library.ops().lowprec_split(
        tf.stop_gradient(x), T=format.dtype, **attributes
    )
    exponents = tf.reshape(exponents, format.exponent_shape(x.shape, layout))
    return Encoded(library.shaped(values, x.shape), exponents)


def _split(x: tf.Tensor, *, format: Format, layout: Layout) -> Encoded:
    return format.split(x, layout=layout)


def _round(
    x: tf.Tensor,
    threshold: tf.Tensor | None = None,
    *,
    format: Format,
    layout: Layout | None = None,
) -> tf.Tensor:
    return format.round(x, threshold, layout)


def _of_rank(gradient: Any, rank: int | None) -> Any:
    """A gradient may arrive with less of a static shape than its tensor had."""
    if isinstance(gradient, tf.IndexedSlices):
        gradient = tf.convert_to_tensor(gradient)
    if rank is not None and gradient.shape.rank is None:
        gradient.set_shape([None] * rank)
    return gradient
