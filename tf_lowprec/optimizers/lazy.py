"""The lazy update: Kahan summation of the updates that are too small to move a weight.

    t = theta - (acc + u)      theta' = quantize(t)      acc' = theta' - t

So `theta - acc` moves by `-u` on every step, while `theta` stays on its grid.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from tf_lowprec.formats import bits
from tf_lowprec.formats.base import Format
from tf_lowprec.formats.fixed_point import DynamicFixedPoint

_FLOAT32_BITS = 24


class Encoded(NamedTuple):
    """A tensor as `values * 2 ** exponent`. With no exponent, the values are the tensor."""

    values: tf.Tensor
    exponent: tf.Tensor | None = None

    def decoded(self, one: tf.Tensor | float = 1.0) -> tf.Tensor:
        """The tensor, times `one`. See `Clock.ones`."""
        if self.exponent is None:
            return tf.convert_to_tensor(self.values)
        return tf.cast(self.values, tf.float32) * (self.step() * one)

    def step(self) -> tf.Tensor | float:
        return 0.0 if self.exponent is None else bits.power_of_two(tf.identity(self.exponent))


def lazy_update(
    operands: Callable[[int], tuple[tf.Tensor, tf.Tensor | None, tf.Tensor]],
    format: Format | None,
    accumulator: DynamicFixedPoint,
    threshold: tf.Tensor | None,
) -> tuple[Encoded, Encoded | None, tf.Tensor]:
    """Returns `theta'`, `acc'` (none without an `acc`), and whether both are finite.

    `operands(n)` gives `theta`, `acc` and `u` for the `n`-th pass over them.
    """
    if not isinstance(format, DynamicFixedPoint):
        theta, acc, u = operands(0)
        if acc is None or format is None:
            new = Encoded(theta - u if format is None else format.round(theta - u, threshold))
            return new, None, _is_finite(new)
        high, low = _wide_target(theta, acc, u)
        new = Encoded(format.round(high + low, threshold))
        return new, Encoded(format.round((new.values - high) - low)), _is_finite(new)

    target = _target if format.bits + accumulator.bits <= _FLOAT32_BITS else _wide_target
    exponent = format.exponent(sum(target(*operands(0))))
    theta, acc, u = operands(1)
    parts = [format.in_steps(part, exponent) for part in target(theta, acc, u)]

    def above_target(mantissa: tf.Tensor) -> tf.Tensor:
        return functools.reduce(tf.subtract, parts, mantissa)

    mantissa = bits.to_integer(sum(parts), threshold)
    if threshold is None and len(parts) > 1:  # Their sum may land on a tie that `t` is not on.
        mantissa -= tf.round(above_target(mantissa))
    new = Encoded(format.clip(mantissa), exponent)
    if acc is None:
        return new, None, _is_finite(new)
    shift = accumulator.bits - 1
    rest = accumulator.clip(tf.round(above_target(new.values) * 2.0**shift))
    return new, Encoded(rest, exponent - shift), _is_finite(new)


def _target(theta: tf.Tensor, acc: tf.Tensor | None, u: tf.Tensor) -> list[tf.Tensor]:
    """`t`, where float32 holds `theta - acc` exactly."""
    return [theta - u if acc is None else (theta - acc) - u]


def _wide_target(theta: tf.Tensor, acc: tf.Tensor | None, u: tf.Tensor) -> list[tf.Tensor]:
    """`t` as two terms. The second collects what the subtraction in the first has lost."""
    high = theta - u
    taken = high - theta
    low = (theta - (high - taken)) - (u + taken)
    return [high, low if acc is None else low - acc]


def _is_finite(x: Encoded) -> tf.Tensor:
    if x.exponent is not None:
        return x.exponent != bits.NON_FINITE
    return bits.largest_exponent(tf.cast(x.values, tf.float32)) != bits.NON_FINITE
