"""Rounds with a format's own arithmetic, compiled by XLA where the tensor is large."""

import dataclasses
from typing import Any

import tensorflow as tf

from tf_lowprec.backend.portable import xla
from tf_lowprec.backend.side_list import Operand
from tf_lowprec.formats.base import Encoded, Format
from tf_lowprec.formats.bits import power_of_two
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.layout import Layout, layout_of, sizes_of


def round(format: Format, x: tf.Tensor, threshold: Any, layout: Layout | None) -> tf.Tensor:
    rows, layout = _as_rows(format, x, layout_of(x, layout))
    threshold = None if threshold is None else _like(rows, threshold)
    return _like(x, _run(format.round, rows, layout, threshold))


def split(format: Format, x: tf.Tensor, layout: Layout) -> Encoded:
    rows, merged = _as_rows(format, x, layout) if format.ignores_shape else (x, layout)
    values, exponent = _run(format.split, rows, merged)
    return Encoded(_like(x, values), exponent)


def decode(x: Operand) -> tf.Tensor:
    return x.decoded()


def split_gradient(
    format: DynamicFixedPoint,
    g: tf.Tensor,
    x: Operand,
    w: Encoded,
    with_sums: bool,
    apart: bool = False,
) -> tuple[Encoded, Encoded, tf.Tensor]:
    layout = Layout.samples(g.shape.rank)
    if rounds_once(format, x, w):
        rounded = split(format, g, layout)
        return rounded, rounded, _sums(rounded.decoded())
    by_row = by_channel = format
    if format.per != "tensor":
        by_row, by_channel = (dataclasses.replace(format, per=per) for per in ("row", "channel"))
    of_w = tf.reshape(w.exponent, [-1])
    # Both results only live until their product has run, so they are left as floats.
    for_input = _like(g, _run(by_row.round, g, layout, factor=_relative(of_w)))
    for_weight = _like(g, _run(by_channel.round, g, layout, factor=_relative(x.exponent)))
    return Encoded(for_input), Encoded(for_weight), _sums(g)


def _sums(g: tf.Tensor) -> tf.Tensor:
    """Sums each channel. A bias's own op is several times as fast as `reduce_sum`."""
    return tf.raw_ops.BiasAddGrad(out_backprop=g) if g.shape.rank > 1 else g


def rounds_once(format: DynamicFixedPoint, *operands: Any) -> bool:
    """Whether one rounding of a product's gradient serves both backward products."""
    return not format.is_fine and not any(x.exponent.shape.rank for x in operands)


def _run(
    method: Any, x: tf.Tensor, layout: Layout | None, threshold: Any = None, factor: Any = None
) -> Any:
    """Calls a format's `round` or `split` on `x * factor`, as one kernel."""
    rows = tf.shape(x)[0] if x.shape.rank and x.shape[0] is None else None
    return xla.over_rows(_kernel, x, threshold, factor, rows, method=method, layout=layout)


def _kernel(x: tf.Tensor, threshold: Any, factor: Any, rows: Any, method: Any, layout: Any) -> Any:
    format, x = method.__self__, x if factor is None else x * factor
    if not format.outliers:
        return method(x, threshold, layout)
    return method(x, threshold, layout, format.exponent(x, layout, rows=rows))


def _relative(exponent: tf.Tensor) -> tf.Tensor:
    """Returns each step over the largest. Unlike the steps, that keeps small gradients in range."""
    return power_of_two(tf.maximum(exponent - tf.reduce_max(exponent), -126))


def _as_rows(format: Format, x: tf.Tensor, layout: Layout) -> tuple[tf.Tensor, Layout | None]:
    """Merges the leading axes of unknown size into one, where that leaves the rounding as it is.

    `xla.over_rows` can pad only the first axis.
    """
    count = max((axis + 1 for axis, size in enumerate(x.shape) if size is None), default=0)
    if format.ignores_shape:
        return tf.reshape(x, [-1, *x.shape[count:]]) if count > 1 else x, None
    extra = len(layout.rows) - 1
    if not count or extra < 1 or layout.rows[-1] != extra or layout.summed:
        return x, layout
    merged = Layout((0,), tuple(axis - extra for axis in layout.channels))
    return tf.reshape(x, [-1, *sizes_of(x)[extra + 1 :]]), merged


def _like(x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
    """Gives `y` the shape of `x`, the static one too."""
    y = y if y.shape.rank == x.shape.rank else tf.reshape(y, sizes_of(x))
    y.set_shape(x.shape)
    return y
