"""What conversion has rounded off a weight, kept in two bits until an accumulator can hold it.

An accumulator that starts anywhere within half a step of its weight is a second rounding error,
which shows as soon as the weight moves. With the first error, that triples the variance of the
weight's distance from the float weight. Knowing the third of the step in which the float weight lay
brings the factor down to 1.2.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tf_lowprec.formats.base import Encoded


class Remainder(NamedTuple):
    """Marks, in packed bits, the floats in the upper third and in the lower third of their step."""

    above: np.ndarray
    below: np.ndarray

    def narrow(self, spread: Encoded, bits: int) -> Encoded:
        """Moves an accumulator of `bits` bits from the whole of each step into its marked third."""
        values, step = np.array(spread.values, np.int32), np.int32(2 ** (bits - 1))
        # An accumulator holds how far its weight lies above the exact value.
        for marks, offset in [(self.above, -step), (self.below, step)]:
            values += np.unpackbits(marks, count=values.size).reshape(values.shape) * offset
        # Rounding towards zero keeps each value short of half a step, which would move the weight.
        np.divide(values, 3, out=values, casting="unsafe")
        return Encoded(tf.constant(values, spread.values.dtype), spread.exponent)


def remainder_of(floats: Any, rounded: Encoded) -> Remainder | None:
    """Finds where `floats` lie beside their rounded form. `None` if all are in the middle third."""
    steps = np.asarray(floats) / np.asarray(rounded.step())
    steps -= np.asarray(rounded.values)
    found = Remainder(np.packbits(steps > 1 / 6), np.packbits(steps < -1 / 6))
    return found if any(map(np.any, found)) else None
