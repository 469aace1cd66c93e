"""An integer weight's own accumulator, which collects what is written to the weight.

The weight reads as `theta - acc`, so to other code it is a float variable: small writes add up, and
any optimizer is a lazy one. Layers compute with `theta`. `LazySGD` and `LazyAdam` do not write
through this, because they keep their accumulators as slots.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import tensorflow as tf

from tf_lowprec import _internals, backend
from tf_lowprec.backend.updates import Gradient, State, Update
from tf_lowprec.formats import bits
from tf_lowprec.formats.base import Encoded, Format
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.layout import Layout
from tf_lowprec.updates import replicas
from tf_lowprec.updates.equations import DESCENT
from tf_lowprec.updates.lazy import spread_start
from tf_lowprec.updates.thresholds import state_threshold

BITS = 16
_FORMAT = DynamicFixedPoint(BITS)


class Held(NamedTuple):
    """An accumulator's content. The count of its writes sets the next one's rounding thresholds."""

    values: Any
    exponent: Any
    count: Any


def descent(format: Format, layout: Layout) -> Update:
    """Describes the update that takes a decrement off a weight, and is right on average."""
    details = DESCENT.kernel, format, None, BITS, layout
    return Update(DESCENT, spread_start, *details, unbiased=True, keep=DESCENT.keeping())


def rest_of(value: tf.Tensor, rounded: Encoded) -> Encoded:
    """Returns the accumulator that makes `rounded` read as `value`."""
    exponent = tf.subtract(rounded.exponent, BITS - 1)
    rest = tf.round((rounded.decoded() - value) * bits.power_of_two(-exponent))
    return Encoded(bits.cast(_FORMAT.clip(rest), tf.int16), exponent)


class Accumulator:
    """Has one copy for each local replica of the weight.

    It is a scalar zero until `allocate`. So a function that was traced before the first write sees
    later ones, and a weight that is only read takes no memory for it.

    Args:
        weights: The variables of the weight's mantissas and exponents, for each replica.
    """

    def __init__(self, weights: Sequence[Any]) -> None:
        self._weights, self.is_allocated = weights, False
        zeros = tf.int16, tf.int32, tf.int64
        self.copies = [
            Held(*(_internals.growing_variable(dtype, weight.values.device) for dtype in zeros))
            for weight in weights
        ]

    def allocate(self) -> None:
        """Gives the variables the shapes of the weight's."""
        if not self.is_allocated:
            for own, weight in zip(self.copies, self._weights, strict=True):
                shapes = weight.values.shape, weight.exponent.shape, ()
                for variable, shape in zip(own, shapes, strict=True):
                    _internals.grow(variable, shape)
            self.is_allocated = True

    def content(self) -> Held | None:
        """Returns what it holds, or `None` if that is all zero."""
        with tf.init_scope():
            held = Held(*map(tf.identity, self.copies[0]))
            return held if self.is_allocated and held.values.numpy().any() else None

    def decoded(self) -> tf.Tensor:
        own = replicas.here(self.copies)[0]
        return tf.cast(own.values, tf.float32) * bits.power_of_two(tf.identity(own.exponent))

    def put(self, rest: Encoded, count: Any = None) -> None:
        self.allocate()
        for _, own in self._here():
            own.values.assign(rest.values)
            own.exponent.assign(rest.exponent)
            if count is not None:
                own.count.assign(count)

    def clear(self) -> None:
        for _, own in self._here() if self.is_allocated else ():
            own.values.assign(tf.zeros_like(own.values))
            own.count.assign(0)

    def lower(self, update: Update, decrement: Gradient) -> None:
        """Takes `decrement` off `theta - acc`, by the lazy update."""
        self.allocate()
        for weight, own in self._here():
            with tf.device(weight.values.device):
                coefficients = tf.stack([0.0, state_threshold(own.count), 0.0, 1.0])
                state = State(weight, Encoded(own.values, own.exponent), {})
                run = backend.for_updates().update
                is_finite = run(update, state, decrement, coefficients, None, False)
                # The update skips what is not finite. A float variable would show it, and so must
                # this one: nothing else would tell that training has stopped.
                weight.exponent.assign(tf.where(is_finite, weight.exponent, bits.NON_FINITE))
                own.count.assign_add(1)

    def _here(self) -> list[tuple[Any, Held]]:
        return replicas.here(list(zip(self._weights, self.copies, strict=True)))
