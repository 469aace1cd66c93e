"""The lazy update: Kahan summation of the updates that are too small to move a weight.

    t = theta - (acc + u)      theta' = quantize(t)      acc' = theta' - t

So `theta - acc` moves by `-u` on every step, while `theta` stays on its grid.

A weight that is zero and has `u = 0` stays zero, whatever its accumulator holds. Otherwise a pruned
weight would come back as soon as the step shrank below the accumulator's content.
"""

import functools
from typing import Any, NamedTuple, cast

import tensorflow as tf

from tf_lowprec.backend import Update
from tf_lowprec.formats import bits
from tf_lowprec.formats.base import Encoded, Format
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.layout import PERIOD

_FLOAT32_BITS = 24
_PRIME = 65521


class Rounding(NamedTuple):
    """How one update rounds, where that is not to nearest at the best exponent.

    Attributes:
        weight: The thresholds of the weight, as `Format.round` explains them.
        accumulator: Those of the accumulator.
        bounds: The least and the largest exponent of a fixed-point weight.
    """

    weight: tf.Tensor | None = None
    accumulator: tf.Tensor | None = None
    bounds: Any = None


def bounded(exponent: tf.Tensor, bounds: Any) -> tf.Tensor:
    return exponent if bounds is None else tf.minimum(tf.maximum(exponent, bounds[0]), bounds[1])


def lazy_update(
    theta: tf.Tensor, acc: tf.Tensor | None, u: tf.Tensor, update: Update, how: Rounding
) -> tuple[Encoded, Encoded | None]:
    """Returns `theta'`, and `acc'` if there is an `acc`."""
    format, layout, accumulator_bits = update.weights, update.layout, update.accumulator_bits
    pruned = is_pruned(theta, u)
    if isinstance(format, DynamicFixedPoint):
        if how.accumulator is not None:
            return _in_fine_steps(theta, acc, u, format, update, how)
        is_narrow = format.bits + accumulator_bits <= _FLOAT32_BITS
        t = (_target if is_narrow else _wide_target)(theta, acc, u)
        new, rest = _in_steps(t, pruned, format, update, how)
        return new, None if acc is None else rest
    if format is None:
        return Encoded(theta - u), None
    if acc is None:
        return format.split(theta - u, how.weight, layout), None
    high, low = _wide_target(theta, acc, u)
    new = format.split(tf.where(pruned, 0.0, high + low), how.weight, layout)
    rest = (new.decoded() - high) - low
    return new, format.accumulator(accumulator_bits).split(rest, how.accumulator, layout)


def is_pruned(theta: tf.Tensor, change: tf.Tensor) -> tf.Tensor:
    """Marks the weights that are zero and that nothing pulls on."""
    return (theta == 0) & (change == 0)


def spread_start(weight: Encoded, update: Update) -> Encoded:
    """Computes an accumulator that is spread evenly within half a step of the weights.

    From zero, no weight would move until its updates had added up to half a step. From here, a
    quarter of a step moves a quarter of the weights.

    The pattern shifts with a checksum of the weights. So replicas agree without a seed, and a
    series of short trainings does not keep moving the same weights.
    """
    format, layout = cast(Format, update.weights), update.layout
    theta = format.round(weight.decoded(), None, layout)
    pattern = layout.pattern(theta)
    # A float -0 counts as 0, so that both engines find the same checksum.
    digits = tf.where(theta == 0, 0, tf.bitcast(theta, tf.int32)) % _PRIME
    shift = tf.reduce_sum(tf.cast(digits, tf.int64) * tf.cast(pattern + 1, tf.int64)) % _PRIME
    pattern = (pattern + tf.cast(shift, tf.int32)) % PERIOD
    shares = (tf.cast(pattern, tf.float32) + 0.5) / PERIOD - 0.5
    fine = 2.0 ** (1 - update.accumulator_bits)
    if update.unbiased:  # It holds half a step at its upper end, as `_in_fine_steps` explains.
        shares += fine / 2
    else:  # Half a step would be a tie, which may move the weight.
        shares = tf.minimum(shares, 0.5 - fine)
    return format.remainder(theta, shares, update.accumulator_bits, layout)


def _in_steps(
    t: list[tf.Tensor], pruned: tf.Tensor, format: DynamicFixedPoint, update: Update, how: Rounding
) -> tuple[Encoded, Encoded]:
    """Does the lazy update in fixed point, where the weight's step sets the accumulator's."""
    layout, accumulator_bits = update.layout, update.accumulator_bits
    exponent = bounded(format.exponent(sum(t), layout, ~pruned), how.bounds)
    parts = [format.in_steps(part, exponent) for part in t]

    def above_target(mantissa: tf.Tensor) -> tf.Tensor:
        return functools.reduce(tf.subtract, parts, mantissa)

    threshold = format.threshold_for(sum(parts), how.weight, layout)
    mantissa = bits.to_integer(sum(parts), threshold)
    if threshold is None and len(parts) > 1:  # Their sum may land on a tie that `t` is not on.
        mantissa -= tf.round(above_target(mantissa))
    new = Encoded(tf.where(pruned, 0.0, format.clip(mantissa)), exponent)
    shift = accumulator_bits - 1
    rest = tf.round(above_target(new.values) * 2.0**shift)
    return new, Encoded(format.accumulator(accumulator_bits).clip(rest), exponent - shift)


def _in_fine_steps(
    theta: tf.Tensor,
    acc: tf.Tensor | None,
    u: tf.Tensor,
    format: DynamicFixedPoint,
    update: Update,
    how: Rounding,
) -> tuple[Encoded, Encoded | None]:
    """Does the lazy update in fixed point, with an accumulator that is right on average.

    It first rounds `t` to the accumulator's fine steps, by the thresholds. Whole steps of each kind
    are set aside before `u` is taken off, so that float32 keeps a `u` far below a fine step.

    A tie moves the weight up, and never down. So each mantissa has exactly one step's worth of fine
    steps. If both ties stayed, every weight would trail its updates by a fine step.

    Without an accumulator, the fine steps are the weight's own.
    """
    pruned, shift = is_pruned(theta, u), 0 if acc is None else update.accumulator_bits - 1
    acc = tf.zeros_like(theta) if acc is None else acc
    # Without a fine step of margin, small updates could never lift a weight past a power of two.
    top = ((theta - acc) - u) * (1 + 2.0 ** (1 - format.bits - shift))
    exponent = bounded(format.exponent(top, update.layout, ~pruned), how.bounds)
    steps, acc, u = (format.in_steps(x, exponent) for x in (theta, acc, u))
    whole = tf.round(steps)
    held = ((steps - whole) - acc) * 2.0**shift
    rest = (held - tf.round(held)) - u * 2.0**shift
    fine = tf.round(held) + tf.math.ceil(rest - how.accumulator)
    change = fine * 2.0**-shift
    threshold = format.threshold_for(theta, how.weight, update.layout)
    change = tf.floor(change + 0.5) if threshold is None else tf.math.ceil(change - threshold)
    mantissa = tf.where(pruned, 0.0, format.clip(whole + change))
    if not shift:
        return Encoded(mantissa, exponent), None
    rest = format.accumulator(shift + 1).clip((mantissa - whole) * 2.0**shift - fine)
    return Encoded(mantissa, exponent), Encoded(rest, exponent - shift)


def _target(theta: tf.Tensor, acc: tf.Tensor | None, u: tf.Tensor) -> list[tf.Tensor]:
    """Computes `t` as one term, for formats in which float32 holds `theta - acc` exactly."""
    return [theta - u if acc is None else (theta - acc) - u]


def _wide_target(theta: tf.Tensor, acc: tf.Tensor | None, u: tf.Tensor) -> list[tf.Tensor]:
    """Computes `t` as two terms. The second collects what the first one's subtraction lost."""
    high = theta - u
    taken = high - theta
    low = (theta - (high - taken)) - (u + taken)
    return [high, low if acc is None else low - acc]
