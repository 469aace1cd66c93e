"""Repeats the trained rounding of activations where a dynamic file would miss it most.

Fine-tuning fits the weights to that rounding. A depthwise filter reads a single channel, so no sum
averages a difference out, and at a network's front the channels differ most in size.
"""

import math

import keras
import tensorflow as tf

from tf_lowprec.formats.fixed_point import MIN_EXPONENT, DynamicFixedPoint
from tf_lowprec.inspection import kinds
from tf_lowprec.layers.quantizer import quantizers_in

_WIDEST = 8  # The rounding of wider formats is not worth its time.


def formats(model: keras.Model) -> dict[int, DynamicFixedPoint]:
    """By layer id: those of the first depthwise convolution, and of the convolution before it."""
    convolutions = [q for q in quantizers_in(model) if hasattr(q.layer, "kernel_size")]
    depthwise = (i for i, q in enumerate(convolutions) if isinstance(q.layer, kinds.DEPTHWISE))
    first = next(depthwise, -1)
    return {
        id(quantizer.layer): format
        for quantizer in convolutions[max(first - 1, 0) : first + 1]
        if isinstance(format := quantizer.precision.activations, DynamicFixedPoint)
        and format.bits <= _WIDEST
        and not format.outliers  # The ops below round without outliers.
        and format.per != "channel"
        and format.rounding != "dithered"
    }


def rounded(x: tf.Tensor, format: DynamicFixedPoint) -> tf.Tensor:
    """`format.round` of each sample by itself, in LiteRT's ops, which reach no float's bits."""
    top = tf.reduce_max(tf.abs(x), list(range(1, x.shape.rank)), keepdims=True)
    top = tf.maximum(top, 2.0 ** (MIN_EXPONENT + format.bits - 2))
    # A logarithm can be wrong next to a power of two, so it only finds the nearest one.
    power = tf.pow(2.0, tf.round(tf.math.log(top) * (1 / math.log(2))))
    step = power * (2.0 - tf.cast(power > top, tf.float32)) * 2.0 ** (1 - format.bits)
    steps = tf.round(x * (1 / step))
    return tf.maximum(tf.minimum(steps, float(format.limit)), -float(format.limit)) * step
