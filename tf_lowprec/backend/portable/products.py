"""Multiplies mantissas as float32, each scaled by its power of two.

Sums are exact up to 2**24 steps, and beyond that they are rounded as those of float training are.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend import notes
from tf_lowprec.backend.interface import Formats, Kind, Product
from tf_lowprec.backend.portable import outlier_terms, rounding, tensor_float, xla
from tf_lowprec.backend.portable.tensor_float import parts
from tf_lowprec.backend.side_list import Operand, dense
from tf_lowprec.backend.tracing import after
from tf_lowprec.formats import bits
from tf_lowprec.formats.base import Encoded, Format
from tf_lowprec.formats.layout import Layout


def multiplier(kind: Kind, formats: Formats) -> str:
    return "float32"


def output(product: Product, x: Operand, w: Encoded, bias: tf.Tensor | None) -> tf.Tensor:
    of_w, of_x, _ = _formats(product)
    y = tensor_float.product(product.function, parts(_decoded(x), of_x), parts(_decoded(w), of_w))
    return y if bias is None else tf.nn.bias_add(y, bias)


def input_gradient(product: Product, g: Operand, w: Encoded, like: tf.Tensor) -> tf.Tensor:
    of_w, _, of_g = _formats(product)
    operands = parts(_at_largest(w, g), of_w), parts(g.decoded(), of_g)
    return tensor_float.product(_gradient(product.function, like), *operands)


def weight_gradient(
    product: Product, x: Operand, g: Operand, like: tf.Tensor, unrounded: Any = None
) -> tf.Tensor:
    _, of_x, of_g = _formats(product)
    by_w, rounded = _gradient(lambda w, x: product.function(x, w), like), parts(g.decoded(), of_g)
    values, exponent = dense(x)
    if of_x is None or not of_x.outliers:
        operand = parts(_at_largest(Encoded(values, exponent), g), of_x)
        return tensor_float.product(by_w, operand, rounded)
    x, largest = Encoded(after(g.values, values), exponent), tf.reduce_max(exponent)
    bulk, is_outlier = xla.over_rows(_bulk, x.values, largest, limit=of_x.limit)
    dw = tensor_float.product(by_w, parts(bulk, dataclasses.replace(of_x, outliers=False)), rounded)
    if outlier_terms.covers(product, values, like):
        return outlier_terms.added_to(dw, product, x, is_outlier, unrounded)
    outliers = parts(tf.where(tf.cast(is_outlier, tf.bool), x.decoded(), 0.0), of_x)
    return dw + tensor_float.product(by_w, outliers, parts(unrounded, None))


def rounded_weight_gradient(
    format: Format, layout: Layout, product: Product, *operands: Any, **options: Any
) -> tf.Tensor:
    dw = rounding.round(format, weight_gradient(product, *operands, **options), None, layout)
    return notes.attach(dw, notes.OnGrid(format))


def _formats(product: Product) -> Any:
    return product.formats or (None,) * 3


def _bulk(mantissas: tf.Tensor, exponent: tf.Tensor, limit: int) -> tuple[tf.Tensor, tf.Tensor]:
    """Decodes the mantissas with zeros in place of the outliers, and marks those."""
    values = tf.cast(mantissas, tf.float32)
    is_outlier = tf.abs(values) > limit
    return bits.decode(tf.where(is_outlier, 0.0, values), exponent), tf.cast(is_outlier, tf.int8)


def _at_largest(other: Encoded, g: Operand) -> tf.Tensor:
    """Decodes the operand beside the gradient `g`, all of it at its largest exponent."""
    largest = None if other.exponent is None else tf.reduce_max(other.exponent)
    # Without `after`, the graph would keep the floats of the forward pass and reuse them here.
    return _decoded(Encoded(after(g.values, other.values), largest))


def _decoded(x: Operand) -> tf.Tensor:
    """Decodes in one kernel. TensorFlow's own cast and product would each write all the floats."""
    return x.values if x.exponent is None else xla.over_rows(bits.decode, *dense(x))


def _gradient(f: Callable[..., tf.Tensor], like: tf.Tensor) -> Callable[..., tf.Tensor]:
    """Differentiates `f(a, other)` by `a`. It is linear, so zeros serve as well as any `a`."""

    def gradient(other: tf.Tensor, g: tf.Tensor) -> tf.Tensor:
        zeros = tf.zeros_like(like, tf.float32)
        with _internals.inner_tape(zeros) as tape:
            unused = f(zeros, other)  # A graph prunes this product.
        return tape.gradient(unused, zeros, g)

    return gradient
