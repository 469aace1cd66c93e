"""Multiplies mantissas on the native tiles, with exact integer sums."""

import tensorflow as tf

from tf_lowprec.backend import portable
from tf_lowprec.backend.interface import Formats, Kind, Product, Window
from tf_lowprec.backend.native import library, rounding
from tf_lowprec.backend.native.library import ops, shaped
from tf_lowprec.formats.base import Encoded
from tf_lowprec.formats.layout import sizes_of

_PADDINGS = {"valid": 0, "same": 1, "causal": 2}
# The kinds of product that have a kernel, and the widest mantissas that each takes.
_MOST_BITS = {"matrix": 16, "batched": 16, "convolution": 16, "depthwise": 8}


def multiplier(kind: Kind, formats: Formats) -> str:
    name = f"native {library.core().tiles}"
    return name if _covers(kind, formats) else portable.multiplier(kind, formats)


def output(product: Product, x: Encoded, w: Encoded, bias: tf.Tensor | None) -> tf.Tensor:
    if not (geometry := _geometry(product)):
        return portable.output(product, x, w, bias)
    y = ops().lowprec_output(*x, *w, [] if bias is None else bias, **geometry)
    size = product.window.output_size if product.window else x.values.shape[1:-1]
    channels = (x if product.kind == "depthwise" else w).values.shape[-1]
    return shaped(y, [x.values.shape[0], *size, channels])


def input_gradient(product: Product, g: Encoded, w: Encoded, like: tf.Tensor) -> tf.Tensor:
    if not (geometry := _geometry(product)):
        return portable.input_gradient(product, g, w, like)
    return shaped(ops().lowprec_input_gradient(*g, *w, sizes_of(like), **geometry), like.shape)


def weight_gradient(product: Product, x: Encoded, g: Encoded, like: tf.Tensor) -> tf.Tensor:
    if not (geometry := _geometry(product)):
        return portable.weight_gradient(product, x, g, like)
    return shaped(ops().lowprec_weight_gradient(*x, *g, sizes_of(like), **geometry), like.shape)


def of_window(window: Window) -> dict[str, int]:
    """Returns the attributes that describe a window along one or two axes to the ops."""
    found = {"padding": _PADDINGS[window.padding]}
    for axis, stride, rate in zip("hw", window.strides, window.dilation, strict=False):
        found |= {f"stride_{axis}": stride, f"dilation_{axis}": rate}
    return found


def _covers(kind: Kind, formats: Formats) -> bool:
    fits = all(rounding.covers(format, _MOST_BITS.get(kind, 0)) for format in formats)
    return fits and kind in _MOST_BITS and library.core().multiplies


def _geometry(product: Product) -> dict[str, int] | None:
    """Returns the attributes that the three ops share, or `None` if they do not cover the case."""
    if not _covers(product.kind, product.formats):
        return None
    flags = {name: int(product.kind == name) for name in ("batched", "depthwise")}
    return flags | (of_window(product.window) if product.window else {})
