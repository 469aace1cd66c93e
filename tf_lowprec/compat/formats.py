"""Works out the formats of a layer's weights from their values, for a file that does not say.

Up to format 3 no file of weights did. The default was then one exponent for a whole tensor, held as
floats on the grid.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from tf_lowprec.backend.rounding import on_grid
from tf_lowprec.formats.base import Format
from tf_lowprec.formats.fixed_point import MAX_BITS, DynamicFixedPoint
from tf_lowprec.formats.layout import Layout

Saved = Sequence[tuple[Any, Layout]]  # Each weight's `Encoded` values, and its layout.
_WIDTHS = {"int8": range(2, 9), "int16": range(9, 17), "int32": range(17, MAX_BITS + 1)}
# The class-count rule gave more than 16 bits where it had to. Any floats may lie on a finer grid.
_FLOAT_WIDTHS = 8, *range(16, 22)


def of_integers(saved: Saved, own: DynamicFixedPoint) -> DynamicFixedPoint | None:
    """Finds the format nearest to `own` that stores these mantissas and exponents as they are."""
    dtypes = {(parts.values.dtype.name, parts.exponent.dtype.name) for parts, _ in saved}
    (dtype, of_exponents), *others = dtypes
    if others or of_exponents != "int32" or dtype not in _WIDTHS:
        return None
    arrays = [np.asarray(memoryview(parts.values)) for parts, _ in saved]
    top = max(max(int(x.max(initial=0)), -int(x.min(initial=0))) for x in arrays)
    widths = _WIDTHS[dtype]
    usual = max(widths[0], top.bit_length() + 1) if dtype == "int32" else widths[-1]
    for bits in (bits for bits in (own.bits, usual) if bits in widths):
        for per in (own.per, "tensor", "channel", "row"):
            format = dataclasses.replace(own, bits=bits, per=per)
            shapes = ((format.exponent_shape(x.values.shape, at), x.exponent) for x, at in saved)
            if top <= format.limit and all(shape == exponent.shape for shape, exponent in shapes):
                return format
    return None


def of_floats(saved: Saved, own: DynamicFixedPoint) -> DynamicFixedPoint | None:
    """Finds the coarsest usual grid that all these floats lie on. `None` if they prove none."""
    largest = max((parts.values for parts, _ in saved), key=lambda x: x.shape.num_elements())
    if len(np.unique(np.abs(np.ravel(memoryview(largest))[:1024]))) < 3:
        return None  # Constants lie on every grid.
    if not holds(dataclasses.replace(own, bits=_FLOAT_WIDTHS[-1], per="channel"), saved):
        return None
    pers = "tensor", "channel"
    formats = (dataclasses.replace(own, bits=b, per=per) for b in _FLOAT_WIDTHS for per in pers)
    return next(format for format in formats if holds(format, saved))


def may_have_fed_a_tied_head(found: DynamicFixedPoint, own: DynamicFixedPoint) -> bool:
    """Whether the same recipe may have given `found`: such a layer was widened with the head."""
    return found.per == own.per == "tensor" and found.bits >= 16 > own.bits


def holds(format: Format, saved: Saved) -> bool:
    """Whether all the saved values lie on the format's grid."""
    values = ((parts.decoded(), layout) for parts, layout in saved)
    return all(tf.reduce_all(on_grid(x, format, layout=layout) == x) for x, layout in values)
