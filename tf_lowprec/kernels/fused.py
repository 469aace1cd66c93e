"""The pieces of a layer's products that are each compiled into one kernel."""

from typing import Any

import tensorflow as tf

from tf_lowprec.formats.bits import cast, decode, largest_exponent, power_of_two
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.kernels import flags
from tf_lowprec.kernels.matmul import sum_of_products


def split(x: tf.Tensor, *, format: DynamicFixedPoint) -> tuple[tf.Tensor, tf.Tensor]:
    return format.split(x)


def round_and_split(x: tf.Tensor, *, format: DynamicFixedPoint) -> tuple[tf.Tensor, ...]:
    mantissa, exponent = format.split(x)
    return decode(mantissa, exponent), mantissa, exponent


def output(
    lefts: Any, rights: Any, first: tf.Tensor, second: tf.Tensor, bias: Any, *, flag_bits: int
) -> tuple[tf.Tensor, tf.Tensor | None]:
    """The layer's output. With `flag_bits`, after a ReLU and with that ReLU's flags."""
    y = _scaled(sum_of_products(lefts, rights), first, second)
    if bias is not None:
        y += bias
    if not flag_bits:
        return y, None
    y = tf.where(y < 0, 0.0, y)  # Unlike a maximum, this is sure to keep NaN.
    return y, flags.pack(y, flag_bits)


def split_gradient(
    dy: tf.Tensor, kept: tf.Tensor | None, *, format: DynamicFixedPoint, flag_bits: int
) -> tuple[tf.Tensor, tf.Tensor]:
    """The mantissas and exponent of the gradient before the ReLU whose flags were `kept`."""
    if kept is None:
        return format.split(dy)
    active = flags.unpack(kept, dy, flag_bits)
    exponent = format.exponent(dy, active)
    return cast(format.mantissa(tf.where(active, dy, 0.0), exponent), format.dtype), exponent


def round_gradient(dy: tf.Tensor, kept: tf.Tensor | None, **settings: Any) -> tf.Tensor:
    return decode(*split_gradient(dy, kept, **settings))


def input_gradient(lefts: Any, rights: Any, first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
    return _scaled(sum_of_products(lefts, rights, transpose_b=True), first, second)


def weight_gradient(
    left: tf.Tensor, rights: Any, first: tf.Tensor, second: tf.Tensor, *, format: DynamicFixedPoint
) -> tf.Tensor:
    """The rounded gradient, as int32 bit patterns, which lets XLA write it over the sums."""
    sums = tf.concat([sum_of_products([left], [right]) for right in rights], axis=1)
    # The exponent of the scaled sums, found without storing them.
    exponent = format.exponent(_scaled(power_of_two(largest_exponent(sums)), first, second))
    rounded = decode(format.mantissa(_scaled(sums, first, second), exponent), exponent)
    return tf.bitcast(rounded, tf.int32)


def bias_gradient(g: tf.Tensor, exponent: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(decode(g, exponent), axis=0)


def _scaled(sums: tf.Tensor, first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
    return sums * (power_of_two(first) * power_of_two(second))
