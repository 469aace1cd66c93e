"""The rule by which an exponent follows the bulk of its values, and not the largest.

A group is the values that share an exponent. It gets extra bits, each of which halves its step, for
as long as only a few of its values lie beyond half of the format's range. Those beyond the whole
range are its outliers. `csrc/quantize/extra_bits.cc` has the same rule.
"""

from typing import Any

import tensorflow as tf

from tf_lowprec.formats import bits

MOST_EXTRA_BITS = 16
# Formats for gradients, which are dithered or per channel, take no fewer extra bits than this. A
# smaller gain is lost in the noise between batches, and would cost as much time.
_LEAST_FOR_GRADIENTS = 4
# A short group, such as a row of features, may have one value in four beyond the bulk, up to this
# many.
_FEW = 4


def share(per: str) -> int:
    """Says of how many values one may lie beyond the bulk.

    A gradient is rounded per channel for its weight's product, where an outlier costs most.
    Zeros count too: rounding makes more of them, and a second one has to find the same exponent.
    """
    return 128 if per == "channel" else 32


def extra_bits(
    format: Any, x: tf.Tensor, exponent: tf.Tensor, most: tf.Tensor, apart: tuple[int, ...] | None
) -> tf.Tensor:
    """Finds by how much each group's exponent can be lowered, by bisection.

    Args:
        format: A `DynamicFixedPoint`.
        x: The values.
        exponent: The exponents at which their largest just fit the format's bits.
        most: The most extra bits that each group may get.
        apart: The axes along which the exponent varies, or `None` if it does not.
    """
    axes = None if apart is None else [i for i in range(x.shape.rank) if i not in apart]
    # The bulk ends on a whole number of steps, so that rounding carries no value out of it.
    bulk = 2.0 ** (format.bits - 2) - 1
    count = tf.size(x) // tf.maximum(tf.size(exponent), 1)
    budget = tf.maximum(count // share(format.per), tf.minimum((count + 3) // 4, _FEW))
    found = tf.zeros_like(exponent)
    for place in reversed(range(MOST_EXTRA_BITS.bit_length())):
        trial = tf.minimum(found + 2**place, most)
        marks = tf.abs(x) > bulk * bits.power_of_two(exponent - trial)
        beyond = tf.reduce_sum(tf.cast(marks, tf.int32), axes, keepdims=apart is not None)
        found = tf.where(beyond <= budget, trial, found)
    is_for_gradients = format.rounding == "dithered" or format.per == "channel"
    return tf.where(found < _LEAST_FOR_GRADIENTS, 0, found) if is_for_gradients else found
