"""The lazy update: Kahan summation of the updates that are too small to move a weight.

    t = theta - (acc + u)      theta' = quantize(t)      acc' = theta' - t

So `theta - acc` moves by `-u` on every step, while `theta` stays on its grid.
"""

import functools
from collections.abc import Callable

import tensorflow as tf

from tf_lowprec.formats import bits
from tf_lowprec.formats.base import Encoded, Format
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.layout import PERIOD, Layout

_FLOAT32_BITS = 24
_PRIME = 65521

# Gives `theta`, `acc` and `u` for the `n`-th pass over them.
Operands = Callable[[int], tuple[tf.Tensor, tf.Tensor | None, tf.Tensor]]


def lazy_update(
    operands: Operands,
    format: Format | None,
    accumulator_bits: int,
    threshold: tf.Tensor | None,
    layout: Layout,
) -> tuple[Encoded, Encoded | None]:
    """Returns `theta'` and `acc'` (none without an `acc`)."""
    if isinstance(format, DynamicFixedPoint):
        return _in_steps(operands, format, accumulator_bits, threshold, layout)
    theta, acc, u = operands(0)
    if format is None:
        return Encoded(theta - u), None
    if acc is None:
        return format.split(theta - u, threshold, layout), None
    high, low = _wide_target(theta, acc, u)
    new = format.split(high + low, threshold, layout)
    rest = (new.decoded() - high) - low
    return new, format.accumulator(accumulator_bits).split(rest, None, layout)


def spread_start(
    weight: Encoded, *, format: Format, accumulator_bits: int, layout: Layout
) -> Encoded:
    """An accumulator spread evenly within half a step of the weights.

    From zero, no weight would move until its updates had added up to half a step. From here, a
    quarter of a step moves a quarter of the weights.

    The pattern shifts with a checksum of the weights. So replicas agree without a seed, and a
    series of short trainings does not keep moving the same weights.
    """
    theta = format.round(weight.decoded(), None, layout)
    places = layout.places(theta)
    patterns = tf.where(theta == 0, 0, tf.bitcast(theta, tf.int32))  # Integers have no -0.
    digits = tf.cast(patterns % _PRIME, tf.int64)
    shift = tf.reduce_sum(digits * tf.cast(places + 1, tf.int64)) % _PRIME
    places = (places + tf.cast(shift, tf.int32)) % PERIOD
    shares = (tf.cast(places, tf.float32) + 0.5) / PERIOD - 0.5
    return format.remainder(theta, shares, accumulator_bits, layout)


def _in_steps(
    operands: Operands,
    format: DynamicFixedPoint,
    accumulator_bits: int,
    threshold: tf.Tensor | None,
    layout: Layout,
) -> tuple[Encoded, Encoded | None]:
    """The same for fixed point, where the accumulator's step follows from the weight's."""
    target = _target if format.bits + accumulator_bits <= _FLOAT32_BITS else _wide_target
    exponent = format.exponent(sum(target(*operands(0))), layout)
    theta, acc, u = operands(1)
    parts = [format.in_steps(part, exponent) for part in target(theta, acc, u)]

    def above_target(mantissa: tf.Tensor) -> tf.Tensor:
        return functools.reduce(tf.subtract, parts, mantissa)

    threshold = format.threshold_for(sum(parts), threshold, layout)
    mantissa = bits.to_integer(sum(parts), threshold)
    if threshold is None and len(parts) > 1:  # Their sum may land on a tie that `t` is not on.
        mantissa -= tf.round(above_target(mantissa))
    new = Encoded(format.clip(mantissa), exponent)
    if acc is None:
        return new, None
    shift = accumulator_bits - 1
    rest = tf.round(above_target(new.values) * 2.0**shift)
    return new, Encoded(format.accumulator(accumulator_bits).clip(rest), exponent - shift)


def _target(theta: tf.Tensor, acc: tf.Tensor | None, u: tf.Tensor) -> list[tf.Tensor]:
    """`t`, where float32 holds `theta - acc` exactly."""
    return [theta - u if acc is None else (theta - acc) - u]


def _wide_target(theta: tf.Tensor, acc: tf.Tensor | None, u: tf.Tensor) -> list[tf.Tensor]:
    """`t` as two terms. The second collects what the subtraction in the first has lost."""
    high = theta - u
    taken = high - theta
    low = (theta - (high - taken)) - (u + taken)
    return [high, low if acc is None else low - acc]
