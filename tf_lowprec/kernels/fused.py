"""The pieces of a layer's products that are each compiled into one kernel.

An input's first axis runs over its rows, and an output's last axis over its channels. An exponent
is a scalar, or else a vector over one of the two.
"""

import dataclasses
from typing import Any, NamedTuple

import tensorflow as tf

from tf_lowprec.formats.base import Encoded
from tf_lowprec.formats.bits import decode, largest_exponent, power_of_two
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.layout import Layout
from tf_lowprec.kernels import flags
from tf_lowprec.kernels.matmul import sum_of_products


class Gradients(NamedTuple):
    """The gradient at a product's result, as each of the backward products takes it."""

    for_input: Encoded
    for_weight: Encoded
    for_bias: tf.Tensor


def split(x: tf.Tensor, *, format: DynamicFixedPoint) -> Encoded:
    mantissa, exponent = format.split(x, layout=Layout.samples(x.shape.rank))
    return Encoded(mantissa, _flat(exponent))


def round_and_split(x: tf.Tensor, *, format: DynamicFixedPoint) -> tuple[tf.Tensor, ...]:
    mantissa, exponent = format.split(x, layout=Layout.samples(x.shape.rank))
    return decode(mantissa, exponent), mantissa, _flat(exponent)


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
) -> Encoded:
    """The mantissas and exponent of the gradient before the ReLU whose flags were `kept`."""
    layout = Layout.samples(dy.shape.rank)
    if kept is None:
        return format.split(dy, layout=layout)
    active = flags.unpack(kept, dy, flag_bits)
    exponent = format.exponent(dy, where=active)
    return format.split(tf.where(active, dy, 0.0), None, layout, exponent)


def round_gradient(dy: tf.Tensor, kept: tf.Tensor | None, **settings: Any) -> tf.Tensor:
    return decode(*split_gradient(dy, kept, **settings))


def active_part(dy: tf.Tensor, kept: tf.Tensor, *, flag_bits: int) -> tf.Tensor:
    """The gradient before the ReLU whose flags were `kept`."""
    return tf.where(flags.unpack(kept, dy, flag_bits), dy, 0.0)


def split_gradient_twice(
    dy: tf.Tensor,
    x_exponent: tf.Tensor,
    w_exponent: tf.Tensor,
    kept: tf.Tensor | None,
    *,
    format: DynamicFixedPoint,
    flag_bits: int,
) -> Gradients:
    """Rounds the gradient for each backward product, with the other operand's exponents in it.

        for_input = round_per_row(dy * 2**ew)      for_weight = round_per_channel(dy * 2**ex)

    So no exponent varies along an axis that the product sums over. Only `ew - max(ew)` and
    `ex - max(ex)` go in, which keeps small gradients clear of the smallest exponent.
    """
    g = dy if kept is None else active_part(dy, kept, flag_bits=flag_bits)
    by_row = format if format.per == "tensor" else dataclasses.replace(format, per="row")
    by_channel = format if format.per == "tensor" else dataclasses.replace(format, per="channel")
    row_factors = tf.reshape(_relative(x_exponent), [-1] + [1] * (g.shape.rank - 1))
    return Gradients(
        split(g * _relative(w_exponent), format=by_row),
        split(g * row_factors, format=by_channel),
        channel_sums(g),
    )


def round_gradient_twice(
    dy: tf.Tensor, x_exponent: tf.Tensor, w_exponent: tf.Tensor, *, format: DynamicFixedPoint
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    g = split_gradient_twice(dy, x_exponent, w_exponent, None, format=format, flag_bits=0)
    by_row = tf.reshape(g.for_input.exponent, [-1] + [1] * (dy.shape.rank - 1))
    return decode(g.for_input.values, by_row), decode(*g.for_weight), g.for_bias


def input_gradient(lefts: Any, rights: Any, first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
    return _scaled(sum_of_products(lefts, rights, transpose_b=True), first, second)


def weight_gradient(
    left: tf.Tensor,
    rights: Any,
    first: tf.Tensor,
    second: tf.Tensor,
    *,
    format: DynamicFixedPoint,
    channel_axis: int,
) -> tf.Tensor:
    """The rounded gradient, as int32 bit patterns, which lets XLA write it over the sums."""
    sums = tf.concat([sum_of_products([left], [right]) for right in rights], axis=1)
    layout = Layout.of_channels(2, channel_axis)
    if second.shape.rank:
        second = tf.expand_dims(second, 1 - channel_axis)
    # The exponents of the scaled sums, found without storing them.
    top = largest_exponent(sums, apart=None if format.per == "tensor" else layout.channels)
    exponent = format.exponent(_scaled(power_of_two(top), first, second), layout)
    rounded = decode(format.mantissa(_scaled(sums, first, second), exponent), exponent)
    return tf.bitcast(rounded, tf.int32)


def bias_gradient(g: tf.Tensor, exponent: tf.Tensor) -> tf.Tensor:
    return channel_sums(decode(g, exponent))


def channel_sums(g: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(g, axis=list(range(g.shape.rank - 1)))


def _scaled(sums: tf.Tensor, by_row: tf.Tensor, by_channel: tf.Tensor) -> tf.Tensor:
    """A convolution's matrix of sums has a run of lines for each row of the input."""
    if not by_row.shape.rank:
        return sums * (power_of_two(by_row) * power_of_two(by_channel))
    runs = tf.reshape(sums, [tf.size(by_row), -1, sums.shape[1]])
    scaled = runs * (power_of_two(by_row)[:, None, None] * power_of_two(by_channel))
    return tf.reshape(scaled, tf.shape(sums))


def _relative(exponent: tf.Tensor) -> tf.Tensor:
    return power_of_two(tf.maximum(exponent - tf.reduce_max(exponent), -126))


def _flat(exponent: tf.Tensor) -> tf.Tensor:
    return tf.reshape(exponent, [-1]) if exponent.shape.rank else exponent
