"""Multiplies mantissas on the native tiles, with exact integer sums."""

from typing import Any, cast

import tensorflow as tf

from tf_lowprec.backend import notes, portable, tracing
from tf_lowprec.backend.interface import Formats, Kind, Product, Window
from tf_lowprec.backend.native import library, rounding
from tf_lowprec.backend.native.library import ops, shaped
from tf_lowprec.backend.side_list import Listed, Operand
from tf_lowprec.formats.base import Encoded, Format
from tf_lowprec.formats.layout import Layout

_PADDINGS = {"valid": 0, "same": 1, "causal": 2}
_MOST_BITS = 16
_MOST_STEP = 1 << 20  # This is the limit that `csrc/tf_ops` checks.


def multiplier(kind: Kind, formats: Formats) -> str:
    name = f"native {library.core().tiles}"
    return name if _covers(kind, formats) else portable.multiplier(kind, formats)


def output(product: Product, x: Operand, w: Encoded, bias: tf.Tensor | None) -> tf.Tensor:
    if not (geometry := _geometry(product)):
        return portable.output(product, x, w, bias)
    y = ops().lowprec_output(*listed(x), *w, [] if bias is None else bias, **geometry)
    size = product.window.output_size if product.window else x.values.shape[1:-1]
    channels = w.values.shape[-2 if product.is_transposed else -1]
    channels = channels * w.values.shape[-2] if product.kind == "depthwise" else channels
    return shaped(y, [x.values.shape[0], *size, channels])


def input_gradient(product: Product, g: Operand, w: Encoded, like: tf.Tensor) -> tf.Tensor:
    if not (geometry := _geometry(product)):
        return portable.input_gradient(product, g, w, like)
    dx = ops().lowprec_input_gradient(*listed(g), *w, tf.shape(like), **geometry)
    return shaped(dx, like.shape)


def weight_gradient(
    product: Product, x: Operand, g: Operand, like: tf.Tensor, unrounded: Any = None
) -> tf.Tensor:
    if not (geometry := _geometry(product)):
        return portable.weight_gradient(product, x, g, like, unrounded)
    dw = ops().lowprec_weight_gradient(*_correlated(x, g, like, unrounded), **geometry)
    return shaped(dw, like.shape)


def rounded_weight_gradient(
    format: Format, layout: Layout, product: Product, *operands: Any, **options: Any
) -> tf.Tensor:
    geometry, shape = _geometry(product), options["like"].shape
    found = rounding.attributes(format, layout, shape.rank, _MOST_BITS)
    is_covered = geometry and found and not geometry["batched"] and found["per"] != rounding.ROW
    if not (is_covered and tracing.updates_at_once.get()):
        dw = rounding.round(format, weight_gradient(product, *operands, **options), None, layout)
        return notes.attach(dw, notes.OnGrid(format))
    attributes = cast(Any, geometry) | found | {"T": cast(Any, format).bulk_dtype}
    parts = ops().lowprec_split_weight_gradient(*_correlated(*operands, **options), **attributes)
    dw = shaped(ops().lowprec_decode(*parts), shape)
    return notes.attach(dw, notes.OnGrid(format, Listed(shaped(parts[0], shape), *parts[1:])))


def _correlated(x: Operand, g: Operand, like: tf.Tensor, unrounded: Any = None) -> tuple[Any, ...]:
    # An op keeps its inputs in memory until it has run, whether or not it reads them.
    return *listed(x), *listed(g), unrounded if isinstance(x, Listed) else [], tf.shape(like)


def takes(window: Window) -> bool:
    """Whether the ops can move a window in this way."""
    return max(*window.strides, *window.dilation) <= _MOST_STEP


def of_window(window: Window) -> dict[str, int]:
    """Returns the attributes that describe a window along up to three axes to the ops."""
    found, axes = {"padding": _PADDINGS[window.padding]}, "dhw" if window.strides[2:] else "hw"
    for name, values in {"stride": window.strides, "dilation": window.dilation}.items():
        found |= {f"{name}_{axis}": value for axis, value in zip(axes, values, strict=False)}
    found |= {f"extra_{axis}": value for axis, value in zip(axes, window.extra, strict=False)}
    return found


def listed(x: Operand) -> tuple[Any, ...]:
    """Returns the three inputs that an op takes for `x`, with an empty list if it has none."""
    return x if isinstance(x, Listed) else (*x, tf.constant([], tf.int64))


def _covers(kind: Kind, formats: Formats) -> bool:
    fits = all(rounding.covers(format, _MOST_BITS) for format in formats)
    return fits and kind != "other" and library.core().multiplies


def _geometry(product: Product) -> dict[str, int] | None:
    """Returns the attributes that the three ops share, or `None` if they do not cover the case."""
    if not _covers(product.kind, product.formats) or (product.window and not takes(product.window)):
        return None
    flags = {name: int(product.kind == name) for name in ("batched", "depthwise")}
    flags["transposed"] = int(product.is_transposed)
    return flags | (of_window(product.window) if product.window else {})
