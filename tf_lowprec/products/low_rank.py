"""What LoRA's adapters add to a product, with no merged kernel.

    f(Q(x), W + s * A @ B) = f(Q(x), W) + s * f(Q(x), A) @ B

`A` has the shape of `W`, but for its last axis. So `f(Q(x), A)` is a product of mantissas like the
first, and only the small product with `B` is taken in float.
"""

import dataclasses
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec.formats.base import Encoded
from tf_lowprec.products.forms import Form
from tf_lowprec.products.multiply import Kernel, multiply
from tf_lowprec.products.roundings import FixedPoint
from tf_lowprec.weights.variables import Weight


def product(
    form: Form, rounding: FixedPoint, x: tf.Tensor, base: Weight, a: Weight, b: tf.Tensor
) -> tf.Tensor:
    """Computes `f(Q(x), a) @ b`, with one row for each vector along the kernel's last axis."""
    source, (mantissas, exponent) = a.operands()
    format: Any = a.format
    # The product wants an exponent for each of its columns, of which several may share one.
    exponent = tf.broadcast_to(exponent, format.exponent_shape(a.shape, base.layout))
    sizes = form.w.sizes | dict.fromkeys(form.w.letters[-1:], a.shape[-1])
    grouping = dataclasses.replace(form.w, sizes=sizes)
    kernel = Kernel(source, Encoded(mantissas, exponent), grouping, a.trainable)
    return tf.matmul(tf.reshape(multiply(form.product, rounding, x, kernel), [-1, b.shape[0]]), b)


def rows(ids: tf.Tensor, a: Weight, b: tf.Tensor) -> tf.Tensor:
    """Computes the rows of `a @ b` that an embedding looks up."""
    ids = ids if ids.dtype in (tf.int32, tf.int64) else tf.cast(ids, tf.int32)
    return keras.ops.matmul(keras.ops.take(tf.convert_to_tensor(a), ids, axis=0), b)
