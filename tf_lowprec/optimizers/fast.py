"""`step.update`, arranged so that XLA keeps no float copy of a variable. The result is the same.

Finding an exponent takes a pass over a tensor, and rounding to it takes another. XLA would store
the float tensor between the two, at twice the cost of computing it again. So each pass here starts
from inputs that XLA cannot recognize, and hands on only what it has found. XLA drops the rest.
"""

from typing import Any

import tensorflow as tf

from tf_lowprec.formats.base import Encoded
from tf_lowprec.optimizers import step
from tf_lowprec.optimizers.step import Recipe, Scalars, State


def update(state: State, gradient: tf.Tensor, scalars: Scalars, recipe: Recipe) -> State:
    def run(number: int, known: Any, exponent: Any = None, *, moves: bool = False) -> Any:
        zero = tf.cast(scalars.iteration < -number, tf.int32)
        old, (g, _), known = _disguised((state, Encoded(gradient), known), zero)
        u, slots = step.decrement(old, g, scalars, recipe, known)
        return step.move(old, u, scalars, recipe, exponent) if moves else slots

    exponents = {name: Encoded(None, slot.exponent) for name, slot in run(0, {}).items()}
    slots = run(1, exponents)
    exponent = run(2, slots, moves=True).weight.exponent
    return run(3, slots, exponent, moves=True)._replace(slots=slots)


def _disguised(part: Any, zero: tf.Tensor) -> Any:
    """The same values, computed with a zero that is no constant."""
    if isinstance(part, dict):
        return {name: _disguised(item, zero) for name, item in part.items()}
    if isinstance(part, Encoded):
        if part.values is None:
            return part
        if part.exponent is None:
            return Encoded(part.values * tf.cast(1 - zero, part.values.dtype))
        return Encoded(part.values, part.exponent + zero)
    items = [_disguised(item, zero) for item in part or ()]
    return State(*items) if isinstance(part, State) else part and items
