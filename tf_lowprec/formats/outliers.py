"""The rule by which an exponent follows the bulk of its values, and not the largest.

A group is the values that share an exponent. It gets extra bits, each of which halves its step, for
as long as only a few of its values lie beyond half of the format's range. Those beyond the whole
range are its outliers. `csrc/quantize/extra_bits.cc` has the same rule.
"""

import tensorflow as tf

from tf_lowprec.formats import bits

MOST_EXTRA_BITS = 16
# One of this many values may lie beyond the bulk. Zeros count too: rounding makes more of them,
# and a second rounding has to find the same exponent.
SHARE = 32
# A short group, such as a row of features, may have one in four, up to this many.
_FEW = 4


def allowed(count: tf.Tensor) -> tf.Tensor:
    """Counts how many of so many values may lie beyond the bulk."""
    return tf.maximum(count // SHARE, tf.minimum((count + 3) // 4, _FEW))


def extra_bits(
    x: tf.Tensor, exponent: tf.Tensor, width: int, most: tf.Tensor, apart: tuple[int, ...] | None
) -> tf.Tensor:
    """Finds by how much each group's exponent can be lowered, by bisection.

    Args:
        x: The values.
        exponent: The exponents at which their largest just fit mantissas of `width` bits.
        width: The format's bits.
        most: The most extra bits that each group may get.
        apart: The axes along which the exponent varies, or `None` if it does not.
    """
    axes = None if apart is None else [i for i in range(x.shape.rank) if i not in apart]
    # The bulk ends on a whole number of steps, so that rounding carries no value out of it.
    bulk = 2.0 ** (width - 2) - 1
    budget = allowed(tf.size(x) // tf.maximum(tf.size(exponent), 1))
    found = tf.zeros_like(exponent)
    for place in reversed(range(MOST_EXTRA_BITS.bit_length())):
        trial = tf.minimum(found + 2**place, most)
        marks = tf.abs(x) > bulk * bits.power_of_two(exponent - trial)
        beyond = tf.reduce_sum(tf.cast(marks, tf.int32), axes, keepdims=apart is not None)
        found = tf.where(beyond <= budget, trial, found)
    return found
