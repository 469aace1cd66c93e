"""One variable's update, from stored state to stored state, as a single compiled kernel."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol

import tensorflow as tf

from tf_lowprec.formats import seeds
from tf_lowprec.formats.base import Format, noise
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.floating_point import FloatingPoint
from tf_lowprec.optimizers.lazy import Encoded, encoded, lazy_update


class Kept(NamedTuple):
    """A slot's new value as it will be stored, and the smallest positive value it could have."""

    value: tf.Tensor
    resolution: tf.Tensor | float


# Rounds a slot's new value and files it under the slot's name.
Keep = Callable[[str, tf.Tensor], Kept]


class Rule(Protocol):
    """An optimizer's equations. A frozen value."""

    @property
    def slots(self) -> tuple[str, ...]: ...

    def decrement(
        self,
        gradient: tf.Tensor,
        slots: dict[str, tf.Tensor],
        keep: Keep,
        learning_rate: tf.Tensor,
        iteration: tf.Tensor,
    ) -> tf.Tensor:
        """The amount `u` by which the optimizer wants the weight to go down."""


@dataclasses.dataclass(frozen=True)
class Recipe:
    """Everything about an update that is fixed when it is traced."""

    rule: Rule
    weights: Format | None
    state: Format | None
    accumulator: DynamicFixedPoint
    weight_decay: float


class State(NamedTuple):
    """The variables that one update reads and writes."""

    weight: Encoded
    accumulator: Encoded | None
    slots: dict[str, Encoded]

    def exact_weight(self) -> tf.Tensor:
        """`theta - acc`, as closely as float32 holds it."""
        theta = self.weight.decoded()
        return theta if self.accumulator is None else theta - self.accumulator.decoded()


class Clock(NamedTuple):
    learning_rate: tf.Tensor
    iteration: tf.Tensor
    seed: tf.Tensor | None


def wanted(
    state: State, gradient: tf.Tensor, clock: Clock, *, recipe: Recipe
) -> tuple[tf.Tensor, dict[str, Encoded]]:
    """The decrement `u`, weight decay included, and the new slots."""
    new: dict[str, Encoded] = {}

    def keep(name: str, value: tf.Tensor) -> Kept:
        threshold = _noise(recipe.state, clock, 1 + len(new), value)
        if threshold is None:
            threshold = _dither(clock.iteration)
        new[name] = encoded(value, recipe.state, threshold)
        if isinstance(recipe.state, FloatingPoint):
            return Kept(new[name].decoded(), recipe.state.smallest)
        return Kept(new[name].decoded(), new[name].step())

    rate = tf.cast(clock.learning_rate, gradient.dtype)
    slots = {name: slot.decoded() for name, slot in state.slots.items()}
    u = recipe.rule.decrement(gradient, slots, keep, rate, clock.iteration)
    if recipe.weight_decay:
        u += tf.cast(state.weight.decoded(), u.dtype) * (recipe.weight_decay * rate)
    return u, new


def update(state: State, gradient: tf.Tensor, clock: Clock, *, recipe: Recipe) -> tf.Tensor:
    """Applies a gradient. Returns false, and changes nothing, if the result is not finite."""
    u, slots = wanted(state, gradient, clock, recipe=recipe)
    return _commit(state, u, slots, clock, recipe)


def move(state: State, u: tf.Tensor, clock: Clock, *, recipe: Recipe) -> tf.Tensor:
    """Lowers the weight by `u` through the accumulator, leaving the other slots alone."""
    return _commit(state, u, {}, clock, recipe)


def overwrite(state: State, value: tf.Tensor, clock: Clock, *, recipe: Recipe) -> tf.Tensor:
    """Sets `theta - acc` to `value`."""
    zero = tf.zeros_like(value)
    acc = None if state.accumulator is None else zero
    return _write(
        state, lazy_update(value, acc, zero, recipe.weights, recipe.accumulator, None), {}
    )


def _commit(
    state: State, u: tf.Tensor, slots: dict[str, Encoded], clock: Clock, recipe: Recipe
) -> tf.Tensor:
    theta = tf.cast(state.weight.decoded(), u.dtype)
    acc = None if state.accumulator is None else state.accumulator.decoded()
    threshold = _noise(recipe.weights, clock, 0, u)
    result = lazy_update(theta, acc, u, recipe.weights, recipe.accumulator, threshold)
    return _write(state, result, slots)


def _write(
    state: State, result: tuple[Encoded, Encoded | None, tf.Tensor], slots: dict[str, Encoded]
) -> tf.Tensor:
    weight, accumulator, finite = result
    pairs = [(state.weight, weight), *((state.slots[name], new) for name, new in slots.items())]
    if state.accumulator is not None and accumulator is not None:
        pairs.append((state.accumulator, accumulator))
    for stored, new in pairs:
        if stored.exponent is None:
            new = Encoded(new.decoded())
        for variable, value in zip(stored, new, strict=True):
            if variable is not None:
                variable.assign(tf.where(finite, tf.cast(value, variable.dtype), variable))
    return finite


def _noise(format: Format | None, clock: Clock, use: int, like: tf.Tensor) -> tf.Tensor | None:
    if format is None or not format.stochastic or clock.seed is None:
        return None
    return noise(seeds.branch(clock.seed, use), tf.shape(like))


def _dither(iteration: tf.Tensor) -> tf.Tensor:
    """The rounding threshold for optimizer state: `frac(1/2 + iteration * golden ratio)`.

    Rounded to nearest, a decaying average sticks: 0.9 * 4 rounds back to 4, and 0.999 * 400 to 400.
    This sequence covers [0, 1) evenly, so slots follow the float recurrence on average, with no
    random numbers.
    """
    turns = (tf.cast(iteration, tf.int64) * 10368889 + 2**23) % 2**24
    return tf.cast(turns, tf.float32) * 2.0**-24
