"""Multiplies mantissas in float32, each scaled by its power of two. Sums are exact up to 2**24."""

from collections.abc import Callable

import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend.interface import Formats, Kind, Product
from tf_lowprec.backend.tracing import after
from tf_lowprec.formats.base import Encoded


def multiplier(kind: Kind, formats: Formats) -> str:
    return "float32"


def output(product: Product, x: Encoded, w: Encoded, bias: tf.Tensor | None) -> tf.Tensor:
    y = product.function(x.decoded(), w.decoded())
    return y if bias is None else tf.nn.bias_add(y, bias)


def input_gradient(product: Product, g: Encoded, w: Encoded, like: tf.Tensor) -> tf.Tensor:
    return _gradient(product.function, like, w, g)


def weight_gradient(product: Product, x: Encoded, g: Encoded, like: tf.Tensor) -> tf.Tensor:
    return _gradient(lambda w, x: product.function(x, w), like, x, g)


def _gradient(
    f: Callable[..., tf.Tensor], like: tf.Tensor, other: Encoded, g: Encoded
) -> tf.Tensor:
    """Differentiates `f(a, other)` by `a`. It is linear, so zeros serve as well as any `a`."""
    largest = None if other.exponent is None else tf.reduce_max(other.exponent)
    # Without `after`, the graph would keep the floats of the forward pass and reuse them here.
    decoded = Encoded(after(g.values, other.values), largest).decoded()
    zeros = tf.zeros_like(like, tf.float32)
    with _internals.inner_tape(zeros) as tape:
        unused = f(zeros, decoded)  # A graph prunes this product.
    return tape.gradient(unused, zeros, g.decoded())
