"""Rounds with a format's own arithmetic, compiled by XLA where the tensor is large."""

import dataclasses
import functools
from collections.abc import Callable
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
    return _like(x, _runner(format, rows, layout)(format.round, rows, threshold, layout=layout))


def split(format: Format, x: tf.Tensor, layout: Layout) -> Encoded:
    rows, merged = _as_rows(format, x, layout) if format.ignores_shape else (x, layout)
    values, exponent = _runner(format, rows, merged)(format.split, rows, layout=merged)
    return Encoded(_like(x, values), exponent)


def split_gradient(
    format: DynamicFixedPoint,
    g: tf.Tensor,
    x: Operand,
    w: Encoded,
    with_sums: bool,
    apart: bool = False,
) -> tuple[Encoded, Encoded, tf.Tensor]:
    layout, others = Layout.samples(g.shape.rank), list(range(g.shape.rank - 1))
    if rounds_once(format, x, w):
        rounded = split(format, g, layout)
        return rounded, rounded, tf.reduce_sum(rounded.decoded(), others)
    by_row = by_channel = format
    if format.per != "tensor":
        by_row, by_channel = (dataclasses.replace(format, per=per) for per in ("row", "channel"))
    for_input = split(by_row, g * tf.reshape(_relative(w.exponent), [-1]), layout)
    return for_input, split(by_channel, g * _relative(x.exponent), layout), tf.reduce_sum(g, others)


def rounds_once(format: DynamicFixedPoint, *operands: Any) -> bool:
    """Whether one rounding of a product's gradient serves both backward products."""
    return not format.is_fine and not any(x.exponent.shape.rank for x in operands)


def _runner(format: Any, x: tf.Tensor, layout: Any) -> Callable[..., Any]:
    """Chooses how to run a rounding. Rows of zeros would raise a group's allowance of outliers."""
    is_padded = not x.shape.is_fully_defined()
    if format.outliers and is_padded and not (format.per == "row" and 0 in layout.rows):
        return functools.partial(xla.run, jit=False)
    return xla.over_rows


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
