"""The lazy update: Kahan summation of the updates that are too small to move a weight.

    t = theta - (acc + u)      theta' = quantize(t)      acc' = theta' - t

So `theta - acc` moves by `-u` on every step, while `theta` stays on its grid.
"""

from typing import NamedTuple

import tensorflow as tf

from tf_lowprec.formats import bits
from tf_lowprec.formats.base import Format
from tf_lowprec.formats.fixed_point import DynamicFixedPoint


class Encoded(NamedTuple):
    """A tensor as `values * 2 ** exponent`. With no exponent, the values are the tensor."""

    values: tf.Tensor
    exponent: tf.Tensor | None = None

    def decoded(self) -> tf.Tensor:
        if self.exponent is None:
            return tf.convert_to_tensor(self.values)
        return tf.cast(self.values, tf.float32) * self.step()

    def step(self) -> tf.Tensor | float:
        return 0.0 if self.exponent is None else bits.power_of_two(tf.identity(self.exponent))


def encoded(x: tf.Tensor, format: Format | None, threshold: tf.Tensor | None) -> Encoded:
    if isinstance(format, DynamicFixedPoint):
        return Encoded(*format.split(x, threshold))
    return Encoded(x if format is None else format.round(x, threshold))


def lazy_update(
    theta: tf.Tensor,
    acc: tf.Tensor | None,
    u: tf.Tensor,
    format: Format | None,
    accumulator: DynamicFixedPoint,
    threshold: tf.Tensor | None,
) -> tuple[Encoded, Encoded | None, tf.Tensor]:
    """Returns `theta'`, `acc'` (none without an `acc`), and whether both are finite."""
    if acc is None or format is None:
        new = encoded(theta - u, format, threshold)
        return new, None, _is_finite(new)

    # `t` has more bits than float32, so it is kept as `high + low`. `high - theta` is the part of
    # `-u` that the subtraction took in, and `low` collects what either operand lost.
    high = theta - u
    taken = high - theta
    low = (theta - (high - taken)) - (u + taken) - acc

    if not isinstance(format, DynamicFixedPoint):
        new = Encoded(format.round(high + low, threshold))
        return new, Encoded(format.round((new.values - high) - low)), _is_finite(new)

    exponent = format.exponent(high + low)
    high, low = format.in_steps(high, exponent), format.in_steps(low, exponent)
    mantissa = bits.to_integer(high + low, threshold)
    if threshold is None:  # The float32 sum may have landed on a tie that `t` is not on.
        mantissa -= tf.round((mantissa - high) - low)
    mantissa = format.clip(mantissa)
    shift = accumulator.bits - 1
    rest = accumulator.clip(tf.round(((mantissa - high) - low) * 2.0**shift))
    new = Encoded(mantissa, exponent)
    return new, Encoded(rest, exponent - shift), _is_finite(new)


def _is_finite(x: Encoded) -> tf.Tensor:
    if x.exponent is not None:
        return x.exponent != bits.NON_FINITE
    return bits.largest_exponent(tf.cast(x.values, tf.float32)) != bits.NON_FINITE
