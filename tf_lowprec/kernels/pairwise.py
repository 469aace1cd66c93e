"""An einsum of two activations, as attention has, as a batch of integer products."""

import math
from typing import Any

import tensorflow as tf

from tf_lowprec.formats import rounding
from tf_lowprec.formats.layout import Layout
from tf_lowprec.kernels import products
from tf_lowprec.kernels.lowering import transposed
from tf_lowprec.kernels.native import NativeProduct


def einsum(
    equation: str, a: tf.Tensor, b: tf.Tensor, activations: Any, gradients: Any
) -> tf.Tensor:
    """Rounds both operands and the result's gradient. Each has one exponent, and no dither."""
    operands, result = equation.split("->")
    left, right = operands.split(",")
    batch = [x for x in result if x in left and x in right]
    rows, columns = ([x for x in result if x not in other] for other in (right, left))
    summed = [x for x in left if x not in result]
    sizes = {
        letter: x.shape[i] or tf.shape(x)[i]
        for x, letters in [(a, left), (b, right)]
        for i, letter in enumerate(letters)
    }

    def stacked(x: tf.Tensor, letters: str, *groups: list[str]) -> tf.Tensor:
        x = transposed(x, tuple(letters.index(letter) for group in groups for letter in group))
        return tf.reshape(x, [math.prod(sizes[letter] for letter in group) for group in groups])

    a, b = stacked(a, left, batch, rows, summed), stacked(b, right, batch, summed, columns)
    kernel = b, *rounding.split(b, activations, Layout.vectors(3))
    settings = products.Settings(activations, gradients, False, False, Layout.vectors(3))
    product = NativeProduct(a.shape[:2] + b.shape[2:], {"batched": 1})
    y = products.multiply(tf.matmul, product, a, kernel, None, settings)
    letters = batch + rows + columns
    return transposed(tf.reshape(y, [sizes[x] for x in letters]), tuple(map(letters.index, result)))
