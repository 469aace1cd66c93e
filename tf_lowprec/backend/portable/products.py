"""Multiplies mantissas as floats, each scaled by its power of two.

Sums in float32 are exact up to 2**24. One outlier can pass that, so on a CPU a product with
outliers is taken in float64. Most GPUs are many times slower at that.
"""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from tf_lowprec import _internals, devices
from tf_lowprec.backend.interface import Formats, Kind, Product
from tf_lowprec.backend.side_list import Operand, dense
from tf_lowprec.backend.tracing import after
from tf_lowprec.formats.base import Encoded


def multiplier(kind: Kind, formats: Formats) -> str:
    has_outliers = any(format is not None and format.outliers for format in formats)
    return "float64" if has_outliers and not devices.has_accelerator() else "float32"


def output(product: Product, x: Operand, w: Encoded, bias: tf.Tensor | None) -> tf.Tensor:
    dtype = multiplier(product.kind, product.formats)
    y = product.function(tf.cast(x.decoded(), dtype), tf.cast(w.decoded(), dtype))
    y = tf.cast(y, tf.float32)
    return y if bias is None else tf.nn.bias_add(y, bias)


def input_gradient(product: Product, g: Operand, w: Encoded, like: tf.Tensor) -> tf.Tensor:
    dx = _gradient(product, product.function, like, _at_largest(w, g), g.decoded())
    return tf.cast(dx, tf.float32)


def weight_gradient(
    product: Product, x: Operand, g: Operand, like: tf.Tensor, unrounded: Any = None
) -> tf.Tensor:
    def part(x: tf.Tensor, g: tf.Tensor) -> tf.Tensor:
        return _gradient(product, lambda w, x: product.function(x, w), like, x, g)

    format: Any = product.formats[1] if product.formats else None
    values, exponent = dense(x)
    if not getattr(format, "outliers", False):
        return tf.cast(part(_at_largest(Encoded(values, exponent), g), g.decoded()), tf.float32)
    values = after(g.values, values)
    bulk = tf.where(tf.abs(values) <= format.limit, values, 0)
    dw = part(_at_largest(Encoded(bulk, exponent), g), g.decoded())
    return tf.cast(dw + part(Encoded(values - bulk, exponent).decoded(), unrounded), tf.float32)


def _at_largest(other: Encoded, g: Operand) -> tf.Tensor:
    """Decodes the operand beside the gradient `g`, all of it at its largest exponent."""
    largest = None if other.exponent is None else tf.reduce_max(other.exponent)
    # Without `after`, the graph would keep the floats of the forward pass and reuse them here.
    return Encoded(after(g.values, other.values), largest).decoded()


def _gradient(
    product: Product, f: Callable[..., tf.Tensor], like: tf.Tensor, other: tf.Tensor, g: tf.Tensor
) -> tf.Tensor:
    """Differentiates `f(a, other)` by `a`. It is linear, so zeros serve as well as any `a`."""
    zeros = tf.zeros_like(like, multiplier(product.kind, product.formats))
    with _internals.inner_tape(zeros) as tape:
        unused = f(zeros, tf.cast(other, zeros.dtype))  # A graph prunes this product.
    return tape.gradient(unused, zeros, tf.cast(g, zeros.dtype))
