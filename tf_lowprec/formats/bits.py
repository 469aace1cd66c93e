"""Exact arithmetic on the bits of float32 numbers."""

import functools

import tensorflow as tf

from tf_lowprec import _internals

BIAS = 127
FRACTION_BITS = 23
NON_FINITE = 128  # The exponent of infinity and NaN.
# XLA writes out all that it reduces along a long axis. So many slices of it are combined first.
SLICES = 8


def largest_exponent(
    x: tf.Tensor, where: tf.Tensor | None = None, apart: tuple[int, ...] | None = None
) -> tf.Tensor:
    """Finds `floor(log2(max|x|))`. That is `NON_FINITE` if any value is, and -127 if all are zero.

    Only the values that `where` marks count. With `apart`, there is a result for each index of
    those axes, in a tensor of the rank of `x`.

    A logarithm is wrong just below a power of two, and a float maximum drops NaN under XLA. The
    maximum of the exponent fields has neither fault.
    """
    sizes = tf.bitcast(x, tf.int32) & (2**31 - 1)
    if where is not None:
        sizes = tf.where(where, sizes, 0)
    axes = [i for i in range(x.shape.rank) if i not in (apart or ())]
    if _internals.in_xla():
        sizes = with_long_rows(sizes, axes)
        for axis in even_axes(sizes, axes)[:1]:
            sizes = functools.reduce(tf.maximum, tf.split(sizes, SLICES, axis))
    fields = as_fields(tf.bitwise.right_shift(sizes, FRACTION_BITS))
    largest = tf.reduce_max(fields, axes, keepdims=apart is not None)
    return tf.cast(tf.maximum(largest, 0), tf.int32) - BIAS  # An empty tensor's maximum is -inf.


def with_long_rows(x: tf.Tensor, axes: list[int]) -> tf.Tensor:
    """Merges an image's pixels and channels if `axes` has them all. Long rows vectorize better."""
    rank, length = x.shape.rank, x.shape[1:].num_elements() if x.shape.rank > 2 else None
    is_whole = length and axes[1 - rank :] == list(range(1, rank))
    return tf.reshape(x, [-1, *[1] * (rank - 2), length]) if is_whole else x


def even_axes(x: tf.Tensor, axes: list[int]) -> list[int]:
    """Picks the axes that can be cut into `SLICES` of one size."""
    return [i for i in axes if x.shape[i] and not x.shape[i] % SLICES]


def as_fields(fields: tf.Tensor) -> tf.Tensor:
    """Casts exponent fields to the dtype in which they are compared fastest.

    That is a byte, but outside XLA a GPU has no kernels for those.
    """
    return tf.cast(fields, tf.uint8 if _internals.in_xla() else tf.float32)


def power_of_two(exponent: tf.Tensor) -> tf.Tensor:
    """Computes `2 ** exponent` for exponents from -126 to 127, and infinity for `NON_FINITE`."""
    return tf.bitcast(tf.bitwise.left_shift(exponent + BIAS, FRACTION_BITS), tf.float32)


def decode(mantissa: tf.Tensor, exponent: tf.Tensor) -> tf.Tensor:
    """Computes `mantissa * 2 ** exponent` in float32."""
    return tf.cast(mantissa, tf.float32) * power_of_two(exponent)


def to_integer(x: tf.Tensor, threshold: tf.Tensor | None) -> tf.Tensor:
    """Rounds `x` to whole numbers, as `Format.round` describes."""
    if threshold is None:
        return tf.round(x)
    size = tf.abs(x)
    low = tf.floor(size)
    size = low + tf.cast(size - low > threshold, x.dtype)
    return tf.where(x < 0, -size, size)


def cast(whole: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
    """Casts floats that are whole and in range, without the slow range checks of `tf.cast`."""
    if whole.dtype != tf.float32 or dtype not in (tf.int8, tf.int16):
        return tf.cast(whole, dtype)
    # Near 1.5 * 2**23 floats are one apart, so the low bits of the sum are the integer.
    return tf.cast(tf.bitcast(whole + 1.5 * 2**FRACTION_BITS, tf.int32), dtype)
