"""One variable's update, as pure functions from stored state to stored state.

The optimizer's equations give the decrement `u`, and the lazy update moves the weight by it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import tensorflow as tf

from tf_lowprec.backend.updates import WEIGHT, State, Update
from tf_lowprec.formats import seeds
from tf_lowprec.formats.base import Encoded, Format, noise
from tf_lowprec.formats.byte_float import ByteFloat
from tf_lowprec.updates.lazy import Rounding, bounded, is_pruned, lazy_update
from tf_lowprec.updates.thresholds import moving_thresholds

Scalar: TypeAlias = tf.Tensor | float


class Slot:
    """One tensor of the optimizer's state, during an update.

    Attributes:
        value: Its values in float: the old ones, and after `store` the new ones.
        resolution: After `store`, the smallest positive value that each place could hold.
    """

    def __init__(self, stored: Encoded, update: Update, threshold: Any, bounds: Any) -> None:
        self.stored, self.value, self.resolution = stored, stored.decoded(), 0.0
        self._format: Any = update.state
        self._layout, self._threshold, self._bounds = update.layout, threshold, bounds

    def store(self, value: tf.Tensor) -> tf.Tensor:
        """Takes the slot's new value, and returns it rounded as it will be stored."""
        self.stored = Encoded(value)
        if format := self._format:
            exponent = self._bounds and bounded(format.exponent(value, self._layout), self._bounds)
            self.stored = format.split(value, self._threshold, self._layout, exponent)
            self.resolution = format.resolution(self.stored)
        self.value = self.stored.decoded()
        return self.value


class ByteSlot:
    """A slot of one-byte floats. `value` is what it held before the update."""

    def __init__(self, stored: Encoded, format: ByteFloat, thresholds: Any, bounds: Any) -> None:
        self.stored, self.value = stored, format.decode(stored)
        self._format, self._thresholds, self._bounds = format, thresholds, bounds

    def store(self, value: tf.Tensor) -> None:
        exponent = bounded(self._format.exponent(value), self._bounds)
        self.stored = self._format.split(value, self._thresholds, exponent)


@dataclasses.dataclass(frozen=True)
class Equations:
    """What tells one optimizer from another. Called, it is the `apply` of an `Update`.

    Attributes:
        decrement: Takes the gradient, the list of the optimizer's coefficients, and a `Slot` for
            each name in `slots`. It stores the slots' new values, and returns `u`.
        kernel: The name of the same equations in `csrc/optim/equations.cc`, if they are there.
        byte_floats: The format of each slot, if they are `ByteSlot`s.
    """

    decrement: Callable[..., tf.Tensor]
    slots: tuple[str, ...] = ()
    kernel: str | None = None
    byte_floats: tuple[ByteFloat, ...] = ()

    def __call__(
        self, update: Update, state: State, g: Any, coefficients: Any, seed: Any, bounds: Any = None
    ) -> State:
        u, slots = self.step(update, state, g, coefficients, seed, bounds)
        theta = tf.cast(state.weight.decoded(), u.dtype)
        acc = None if state.accumulator is None else state.accumulator.decoded()
        moving = moving_thresholds(0, coefficients[1], theta) if update.unbiased else None
        how = Rounding(_noise(update.weights, seed, 0, theta), moving, (bounds or {}).get(WEIGHT))
        return State(*lazy_update(theta, acc, u, update, how), slots)

    def step(
        self, update: Update, state: State, g: Any, coefficients: Any, seed: Any, bounds: Any = None
    ) -> tuple[tf.Tensor, dict[str, Encoded]]:
        """Returns the decrement `u` with the weight's decay in it, and the new slots."""
        decay, threshold, _, *own = tf.unstack(coefficients)

        def slot(use: int, name: str) -> Slot | ByteSlot:
            stored, limits = state.slots[name], (bounds or {}).get(name)
            if isinstance(update.state, tuple):
                moving = moving_thresholds(use, threshold, g)
                return ByteSlot(stored, update.state[use - 1], moving, limits)
            return Slot(stored, update, _noise(update.state, seed, use, g, threshold), limits)

        slots = {name: slot(use, name) for use, name in enumerate(self.slots, start=1)}
        u = self.decrement(g, own, *slots.values())
        u += tf.cast(state.weight.decoded(), u.dtype) * decay
        return u, {name: slot.stored for name, slot in slots.items()}

    def keeping(self) -> "Equations":
        """Returns equations for the same slots that move nothing."""
        return Equations(_keep, self.slots, None, self.byte_floats)


def _keep(g: tf.Tensor, _: list[tf.Tensor], *slots: Slot | ByteSlot) -> tf.Tensor:
    for slot in slots:
        slot.store(slot.value)
    return tf.zeros_like(g)


class _Overwrite(Equations):
    """Sets `theta - acc` to the tensor that it is given in place of a gradient."""

    def __call__(self, update: Update, state: State, g: Any, *_: Any, **__: Any) -> State:
        zero = tf.zeros_like(g)
        return State(*lazy_update(g, state.accumulator and zero, zero, update, Rounding()), {})


# Plain gradient descent is `LazySGD` without momentum, and it also enforces constraints.
DESCENT = Equations(lambda g, coefficients: coefficients[0] * g, kernel="sgd")
OVERWRITE = _Overwrite(DESCENT.decrement)


def exact_weight(state: State, gradient: Scalar) -> tf.Tensor:
    """Returns `theta - acc`, as closely as float32 holds it. A pruned weight is exactly zero."""
    theta = state.weight.decoded()
    if state.accumulator is None:
        return theta
    return tf.where(is_pruned(theta, gradient), 0.0, theta - state.accumulator.decoded())


def _noise(format: Format | None, seed: Any, use: int, like: tf.Tensor, default: Any = None) -> Any:
    """Returns random thresholds for a stochastic format, and `default` for any other."""
    is_random = format is not None and format.stochastic and seed is not None
    return noise(seeds.branch(seed, use), tf.shape(like)) if is_random else default
