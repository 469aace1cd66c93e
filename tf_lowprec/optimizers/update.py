"""One variable's update, as pure functions from stored state to stored state.

The optimizer's equations give the decrement `u`, and the lazy update moves the weight by it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import tensorflow as tf

from tf_lowprec.backend import State, Update
from tf_lowprec.formats import seeds
from tf_lowprec.formats.base import Encoded, Format, noise
from tf_lowprec.optimizers.lazy import is_pruned, lazy_update

Scalar: TypeAlias = tf.Tensor | float


class Slot:
    """One tensor of the optimizer's state, during an update.

    Attributes:
        value: Its values in float: the old ones, and after `store` the new ones.
        resolution: After `store`, the smallest positive value that each place could hold.
    """

    def __init__(self, stored: Encoded, update: Update, threshold: tf.Tensor) -> None:
        self.stored, self.value, self.resolution = stored, stored.decoded(), 0.0
        self._format, self._how = update.state, (threshold, update.layout)

    def store(self, value: tf.Tensor) -> tf.Tensor:
        """Takes the slot's new value, and returns it rounded as it will be stored."""
        self.stored = self._format.split(value, *self._how) if self._format else Encoded(value)
        self.resolution = self._format.resolution(self.stored) if self._format else 0.0
        self.value = self.stored.decoded()
        return self.value


@dataclasses.dataclass(frozen=True)
class Equations:
    """What tells one optimizer from another. Called, it is the `apply` of an `Update`.

    Attributes:
        decrement: Takes the gradient, the list of the optimizer's coefficients, and a `Slot` for
            each name in `slots`. It stores the slots' new values, and returns `u`.
        kernel: The name of the same equations in `csrc/optim/equations.cc`, if they are there.
    """

    decrement: Callable[..., tf.Tensor]
    slots: tuple[str, ...] = ()
    kernel: str | None = None

    def __call__(self, update: Update, state: State, *operands: Any) -> State:
        u, slots = self.step(update, state, *operands)
        theta = tf.cast(state.weight.decoded(), u.dtype)
        acc = None if state.accumulator is None else state.accumulator.decoded()
        threshold = _noise(update.weights, operands[-1], 0, theta)
        return State(*lazy_update(theta, acc, u, update, threshold), slots)

    def step(
        self, update: Update, state: State, g: tf.Tensor, coefficients: tf.Tensor, seed: Any
    ) -> tuple[tf.Tensor, dict[str, Encoded]]:
        """Returns the decrement `u` with the weight's decay in it, and the new slots."""
        decay, threshold, _, *own = tf.unstack(coefficients)
        slots = {
            name: Slot(state.slots[name], update, _noise(update.state, seed, use, g, threshold))
            for use, name in enumerate(self.slots, start=1)
        }
        u = self.decrement(g, own, *slots.values())
        u += tf.cast(state.weight.decoded(), u.dtype) * decay
        return u, {name: slot.stored for name, slot in slots.items()}


class _Overwrite(Equations):
    """Sets `theta - acc` to the tensor that it is given in place of a gradient."""

    def __call__(self, update: Update, state: State, *operands: Any) -> State:
        value, zero = operands[0], tf.zeros_like(operands[0])
        return State(*lazy_update(value, state.accumulator and zero, zero, update, None), {})


# Plain gradient descent is `LazySGD` without momentum, and it also enforces constraints.
DESCENT = Equations(lambda g, coefficients: coefficients[0] * g, kernel="sgd")
OVERWRITE = _Overwrite(DESCENT.decrement)


def exact_weight(state: State, gradient: Scalar) -> tf.Tensor:
    """Returns `theta - acc`, as closely as float32 holds it. A pruned weight is exactly zero."""
    theta = state.weight.decoded()
    if state.accumulator is None:
        return theta
    return tf.where(is_pruned(theta, gradient), 0.0, theta - state.accumulator.decoded())


def state_threshold(iteration: tf.Tensor) -> tf.Tensor:
    """Returns the rounding threshold for optimizer state: `frac(1/2 + iteration * golden ratio)`.

    Rounded to nearest, a decaying average sticks: 0.9 * 4 rounds back to 4, and 0.999 * 400 to 400.
    This sequence covers [0, 1) evenly, so slots follow the float recurrence on average, with no
    random numbers.
    """
    turns = (tf.cast(iteration, tf.int64) * 10368889 + 2**23) % 2**24
    return tf.cast(turns, tf.float32) * 2.0**-24


def _noise(format: Format | None, seed: Any, use: int, like: tf.Tensor, default: Any = None) -> Any:
    """Returns random thresholds for a stochastic format, and `default` for any other."""
    is_random = format is not None and format.stochastic and seed is not None
    return noise(seeds.branch(seed, use), like.shape) if is_random else default
