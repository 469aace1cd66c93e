"""What the outliers of a product's input add to its weight's gradient, as a sparse product.

Few values are outliers, so this takes a small part of the time of a second dense product.
"""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend import devices
from tf_lowprec.backend.interface import Product
from tf_lowprec.formats import bits
from tf_lowprec.formats.base import Encoded
from tf_lowprec.formats.layout import sizes_of


def covers(product: Product, x: tf.Tensor, w: tf.Tensor) -> bool:
    """Whether the sparse product can run here, for operands of these shapes.

    XLA needs fixed shapes, and it may yet compile a function that is being saved. A GPU would wait
    for the number of outliers, and add their terms in no fixed order.
    """
    is_barred = _internals.in_xla() or _internals.is_saving() or devices.has_accelerator()
    is_plain = product.kind == "convolution" and w.shape[-2] == x.shape[-1]
    is_plain |= product.kind == "depthwise" and w.shape[-1] == 1
    return (product.kind == "matrix" or (is_plain and not product.is_transposed)) and not is_barred


def added_to(
    dw: tf.Tensor, product: Product, x: Encoded, is_outlier: tf.Tensor, g: tf.Tensor
) -> tf.Tensor:
    """Multiplies the marked values of `x` by `g`, and adds that to the weight's gradient `dw`.

    The sparse matrix has a row for each tap and channel that meets an outlier, and a column for
    each sample and pixel of `g`. It holds an outlier once for each tap that reads it.
    """
    places, sizes = _places(is_outlier)[:, None], sizes_of(x.values)
    sample, *pixel, channel = (
        places // math.prod(sizes[axis + 1 :]) % size for axis, size in enumerate(sizes)
    )
    exponents = tf.reshape(x.exponent, [-1])  # There is one for each sample, or one for all.
    exponent = tf.gather(exponents, tf.minimum(sample, tf.size(exponents) - 1))
    values = bits.decode(tf.gather(tf.reshape(x.values, [-1]), places), exponent)
    taps, channels = dw.shape[: len(pixel)], x.values.shape[-1]
    rows, columns = tf.range(math.prod(taps)) * channels + channel, sample
    for axis, position in enumerate(pixel):
        lengths = sizes[axis + 1], sizes_of(g)[axis + 1]
        output, is_read = _output_at_each_tap(product.window, axis, taps, position, *lengths)
        columns, values = columns * lengths[1] + output, tf.where(is_read, values, 0.0)
    if product.kind == "depthwise":  # A channel meets only its own gradient.
        columns, g = columns * channels + channel, g[..., None]
    g = tf.reshape(g, [-1, g.shape[-1]])
    met, rows = tf.unique(tf.reshape(rows, [-1]))
    terms = tf.raw_ops.SparseTensorDenseMatMul(
        a_indices=tf.stack([rows, tf.reshape(columns, [-1])], -1),
        a_values=tf.reshape(values, [-1]),
        a_shape=tf.cast([tf.size(met), tf.shape(g)[0]], tf.int64),
        b=g,
    )
    lines = tf.transpose(dw) if product.is_transposed else tf.reshape(dw, [-1, g.shape[-1]])
    # Unlike `tensor_scatter_nd_add`, this op writes into an input that nothing else reads.
    total = tf.raw_ops.ScatterNdNonAliasingAdd(input=lines, indices=met[:, None], updates=terms)
    return tf.reshape(tf.transpose(total) if product.is_transposed else total, dw.shape)


def _places(marks: tf.Tensor) -> tf.Tensor:
    """Lists the flat indices of the bytes that are not zero. It skips up to eight at once."""
    width = math.gcd(marks.shape[1:].num_elements() or 1, 8)
    groups = tf.reshape(marks, [-1, width])
    hit = tf.where(tf.reshape(tf.bitcast(groups, f"int{8 * width}"), [-1]))[:, 0]
    group, place = tf.unstack(tf.where(tf.gather(groups, hit)), 2, 1)
    return tf.cast(tf.gather(hit, group) * width + place, tf.int32)


def _output_at_each_tap(
    window: Any, axis: int, taps: Any, position: tf.Tensor, inputs: Any, outputs: Any
) -> tuple[tf.Tensor, tf.Tensor]:
    """Finds the output that reads an input's `position` at each tap, and whether there is one."""
    stride, dilation = window.strides[axis], window.dilation[axis]
    reach = (taps[axis] - 1) * dilation
    before = reach if window.padding == "causal" else 0
    if window.padding == "same":
        before = tf.maximum((outputs - 1) * stride + reach + 1 - inputs, 0) // 2
    start = position + before - dilation * np.indices(taps, np.int32)[axis].ravel()
    is_read = (start % stride == 0) & (start >= 0) & (start < outputs * stride)
    return tf.where(is_read, start // stride, 0), is_read
