"""Describes a format and a layout to the native ops, where they can round to it."""

from typing import Any

from tf_lowprec.formats.base import Format
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.layout import Layout

PER = {"tensor": 0, "row": 1, "channel": 2}


def is_native(format: Format | None, most_bits: int = 24) -> bool:
    """At 2 bits, a step's inverse can be subnormal."""
    if type(format) is not DynamicFixedPoint or format.stochastic:
        return False
    return 3 <= format.bits <= min(most_bits, 16 if format.rounding == "dithered" else 24)


def view(per: str, layout: Layout | None, rank: int | None, places: bool) -> dict[str, int] | None:
    """The tensor as rows, pixels and channels, if its axes come in that order.

    With `places` they are those of the layout, as a dither needs. Otherwise only the axes of the
    exponents count.
    """
    if per == "tensor" and not places:
        return {"per": 0, "pixels_from": 0, "channels_from": 0}
    if rank is None:
        return None
    layout, axes = layout or Layout.vectors(rank), tuple(range(rank))
    rows, channels = layout.rows, tuple(a for a in layout.channels if a not in layout.rows)
    if per == "channel" and channels != layout.channels:  # An embedding's are its rows.
        per = "row" if layout.channels == rows else ""
    elif not places:
        apart = layout.rows if per == "row" else layout.channels
        per, rows, channels = ("row", apart, ()) if 0 in apart else ("channel", (), apart)
    if not per or rows != axes[: len(rows)] or channels != axes[rank - len(channels) :]:
        return None
    return {"per": PER[per], "pixels_from": len(rows), "channels_from": rank - len(channels)}


def attributes(format: Any, layout: Layout | None, rank: int | None) -> dict[str, int] | None:
    """Those of the rounding ops, or `None` if they cannot serve."""
    dither = format.rounding == "dithered"
    found = view(format.per, layout, rank, dither) if is_native(format) else None
    return found and {"bits": format.bits, "dither": int(dither), **found}
