"""Rounds to dynamic fixed point with the native ops."""

import functools
import re
from typing import Any, cast

import numpy as np
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend import portable
from tf_lowprec.backend.native.library import ops, shaped
from tf_lowprec.backend.portable.rounding import rounds_once
from tf_lowprec.backend.side_list import Listed, Operand
from tf_lowprec.formats import outliers
from tf_lowprec.formats.base import Encoded, Format
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.layout import Layout, layout_of

ROW = 1
_PER = {"tensor": 0, "row": ROW, "channel": 2}


def round(format: Format, x: tf.Tensor, threshold: Any, layout: Layout | None) -> tf.Tensor:
    if threshold is None and covers(format):
        if found := attributes(format, layout, x.shape.rank, 24):
            return shaped(ops().lowprec_round(_internals.detached(x), **found), x.shape)
        order, usual = layout_of(x, layout).in_usual_order(x.shape.rank)
        if attributes(format, usual, x.shape.rank, 24):
            y = round(format, tf.transpose(x, order), None, usual)
            return tf.transpose(y, np.argsort(order))
    return portable.round(format, x, threshold, layout)


def split(format: Format, x: tf.Tensor, layout: Layout) -> Operand:
    if not (found := attributes(format, layout, x.shape.rank, 16)):
        return portable.split(format, x, layout)
    parts = ops().lowprec_split(_internals.detached(x), T=cast(Any, format).bulk_dtype, **found)
    return _operand(format, parts, x.shape, format.exponent_shape(x.shape, layout))


def decode(x: Operand) -> tf.Tensor:
    if not isinstance(x, Listed) or not (count := x.exponent.shape.num_elements()):
        return portable.decode(x)
    # The op takes one exponent, or one for each index of the last axis or of the first.
    by_row = count != 1 and count != x.exponent.shape[-1]
    if by_row and count != x.exponent.shape[0]:
        return portable.decode(x)
    return shaped(ops().lowprec_decode(*x, by_row=int(by_row)), x.values.shape)


def split_gradient(
    format: DynamicFixedPoint,
    g: tf.Tensor,
    x: Operand,
    w: Encoded,
    with_sums: bool,
    apart: bool = False,
) -> tuple[Operand, Operand, tf.Tensor]:
    if not covers(format, 16) or g.shape.rank < 2:
        return portable.split_gradient(format, g, x, w, with_sums)
    options = {"with_sums": int(with_sums), "T": format.bulk_dtype, **of_format(format)}
    run = functools.partial(ops().lowprec_split_gradient, g, x.exponent, w.exponent, **options)
    apart = apart and not tf.executing_eagerly()
    *parts, sums = run(input_only=int(apart))
    exponents = [] if format.per == "tensor" else [None] * g.shape.rank
    for_input = for_weight = _operand(format, parts[:3], g.shape, exponents)
    if not rounds_once(format, x, w):
        for_weight = _operand(format, (run() if apart else parts)[3:6], g.shape, exponents)
    return for_input, for_weight, shaped(sums, g.shape[-1:] if with_sums else [0])


def covers(format: Format | None, most_bits: int = 24) -> bool:
    """Whether the ops can round to this format, into mantissas of at most `most_bits` bits.

    They multiply by the inverse of the step, which at 2 bits can be too small for a float32. The
    dither works on 16 fractional bits in an int32, which leaves 16 bits for the mantissa.
    """
    if type(format) is not DynamicFixedPoint or format.stochastic:
        return False
    return 3 <= format.bits <= min(most_bits, 16 if format.rounding == "dithered" else 24)


def view(per: str, layout: Layout | None, rank: int, has_pattern: bool) -> dict[str, int] | None:
    """Describes a tensor to the ops as rows, pixels and channels. `None` if not in that order.

    A dither and an accumulator's start have a pattern that follows the layout's rows and channels.
    Without such a pattern, only the axes along which the exponent varies matter.
    """
    if per == "tensor" and not has_pattern:
        return {"per": 0, "pixels_from": 0, "channels_from": 0}
    layout, axes = layout or Layout.vectors(rank), tuple(range(rank))
    layout = Layout(tuple(sorted(layout.rows)), tuple(sorted(layout.channels)))
    rows, channels = layout.rows, tuple(a for a in layout.channels if a not in layout.rows)
    if per == "channel" and layout.channels == rows:  # An embedding's channels are its rows.
        per = "row"
    elif not has_pattern:
        apart = layout.rows if per == "row" else layout.channels
        per, rows, channels = ("row", apart, ()) if 0 in apart else ("channel", (), apart)
    elif per == "channel" and channels != layout.channels:
        per = ""
    if not per or rows != axes[: len(rows)] or channels != axes[rank - len(channels) :]:
        return None
    return {"per": _PER[per], "pixels_from": len(rows), "channels_from": rank - len(channels)}


def cyclic_view(per: str, layout: Layout, rank: int) -> dict[str, int] | None:
    """Describes a weight to the update if its exponents vary along axes that `view` cannot name.

    Those are neighbours in any place, as in a transposed convolution, and perhaps the last axes
    too, as in a stack of matrices.
    """
    apart = layout.rows if per == "row" else layout.channels
    marks = "".join("x" if axis in apart else "." for axis in range(rank))
    if not (found := re.fullmatch(r"\.*(x+)\.*(x*)", marks)):
        return None
    axes = dict(zip(("cycle_from", "pixels_from"), found.span(1), strict=True))
    return axes | {"channels_from": found.start(2), "per": _PER["channel" if found[2] else "row"]}


def encoded(parts: Any, shape: Any, exponent_shape: Any) -> Encoded:
    """Gives the mantissas and exponents that an op has returned their static shapes."""
    return Encoded(*map(shaped, parts, (shape, exponent_shape)))


def _operand(format: Format, parts: Any, shape: Any, exponent_shape: Any) -> Operand:
    """Does what `encoded` does, for an op that also returns a list of outliers."""
    bulk = encoded(parts[:2], shape, exponent_shape)
    return Listed(*bulk, shaped(parts[2], [None])) if format.outliers else bulk


def of_format(format: DynamicFixedPoint) -> dict[str, int]:
    """Returns the attributes that describe a format to the ops."""
    share = outliers.share(format.per) if format.outliers else 0
    flags = {"dither": int(format.rounding == "dithered"), "outliers": share}
    return {"bits": format.bits, "per": _PER[format.per], **flags}


def attributes(format: Any, layout: Layout | None, rank: int, bits: int) -> dict[str, int] | None:
    """Returns the attributes of the rounding ops, or `None` if they do not cover the case."""
    dithers = format.rounding == "dithered"
    found = view(format.per, layout, rank, dithers) if covers(format, bits) else None
    return found and of_format(format) | found
