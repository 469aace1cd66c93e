"""The rule by which an exponent follows the bulk of its values, and not the largest.

A group is the values that share an exponent. It gets extra bits, each of which halves its step, for
as long as only a few of its values lie beyond half of the format's range. Those beyond the whole
range are its outliers. `csrc/quantize/extra_bits.cc` has the same rule.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.formats import bits
from tf_lowprec.formats.layout import sizes_of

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
    format: Any,
    x: tf.Tensor,
    exponent: tf.Tensor,
    most: tf.Tensor,
    apart: tuple[int, ...] | None,
    count: Any,
) -> tf.Tensor:
    """Finds by how much each group's exponent can be lowered, by bisection.

    Args:
        format: A `DynamicFixedPoint`.
        x: The values.
        exponent: The exponents at which their largest just fit the format's bits.
        most: The most extra bits that each group may get.
        apart: The axes along which the exponent varies, or `None` if it does not.
        count: How many values a group has.
    """
    budget = tf.maximum(count // share(format.per), tf.minimum((count + 3) // 4, _FEW))
    is_for_gradients = format.rounding == "dithered" or format.per == "channel"
    refused = _LEAST_FOR_GRADIENTS - 1 if is_for_gradients else 0
    if isinstance(count, int) and count == 1:  # As in a bias, whose one value may lie anywhere.
        return tf.where(most > refused, most, 0)
    beyond = _counter(x, format.bits, apart)

    def narrowed(step: Any, found: tf.Tensor) -> tuple[Any, tf.Tensor]:
        trial = tf.minimum(found + step, most)
        return step // 2, tf.where(beyond(exponent - trial) <= budget, trial, found)

    def shortened(turn: tf.Tensor, step: tf.Tensor, found: tf.Tensor) -> tuple[tf.Tensor, ...]:
        step, found = narrowed(step, found)
        is_far = (turn == 0) & tf.reduce_any(found >= _LEAST_FOR_GRADIENTS)
        return turn + 1, tf.where(is_far, MOST_EXTRA_BITS // 2, step), found

    # Mostly no group takes four bits. So that is tried first, and larger steps only if one does.
    step, found = _LEAST_FOR_GRADIENTS - refused, tf.zeros_like(exponent) + refused
    if _internals.in_xla():  # Without a loop, XLA would read the floats again for each trial.
        *_, found = tf.while_loop(lambda _, step, __: step > 0, shortened, (0, step, found))
    else:
        for size in (16, 8, 4, 2, 1)[is_for_gradients:]:
            _, found = narrowed(size, found)
    return tf.where(found > refused, found, 0)


def _counter(x: tf.Tensor, width: int, apart: tuple[int, ...] | None) -> Callable[..., tf.Tensor]:
    """Makes a function that counts each group's values beyond the bulk, at a given exponent.

    The bulk of a format of `width` bits ends on a whole number of steps, so that rounding carries
    no value out of it. That end has the same fraction at every exponent. With the fraction taken
    off, a value's exponent field alone tells whether it lies beyond, and that is one byte.
    """
    end = int(np.float32(2 ** (width - 2) - 1).view(np.int32))
    field, fraction = divmod(end, 2**bits.FRACTION_BITS)
    axes = [i for i in range(x.shape.rank) if i not in (apart or ())]
    x = bits.with_long_rows(x, axes) if _internals.in_xla() else x
    sizes = tf.maximum(tf.bitcast(tf.abs(x), tf.int32) - (fraction + 1), 0)
    sizes = bits.as_fields(tf.bitwise.right_shift(sizes, bits.FRACTION_BITS))
    even = bits.even_axes(x, axes)  # These need no padding.
    longest = max(even[:1] or axes, key=lambda i: x.shape[i] or np.inf, default=None)
    sliced = longest if _internals.in_xla() else None
    sizes = sizes if sliced is None else _in_slices(sizes, sliced)

    def beyond(exponent: tf.Tensor) -> tf.Tensor:
        least = bits.as_fields(exponent + field)
        if sliced is None:
            marks = sizes >= least
        else:
            least = least if apart is None else tf.expand_dims(least, sliced)
            marks = tf.reduce_sum(tf.cast(sizes >= least, sizes.dtype), sliced)
        return tf.reduce_sum(tf.cast(marks, tf.int32), axes, keepdims=apart is not None)

    return beyond


def _in_slices(x: tf.Tensor, axis: int) -> tf.Tensor:
    """Fills an axis up with zeros, and makes two of it. The first numbers the slices."""
    shape = sizes_of(x)
    length = (shape[axis] + bits.SLICES - 1) // bits.SLICES
    widths = [[0, length * bits.SLICES - n if i == axis else 0] for i, n in enumerate(shape)]
    return tf.reshape(tf.pad(x, widths), [*shape[:axis], bits.SLICES, length, *shape[axis + 1 :]])
