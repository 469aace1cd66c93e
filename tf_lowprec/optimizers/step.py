"""One variable's update, from stored state to stored state, as a single compiled kernel."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol

import tensorflow as tf

from tf_lowprec.formats import bits, seeds
from tf_lowprec.formats.base import Encoded, Format, noise
from tf_lowprec.formats.layout import Layout
from tf_lowprec.optimizers.lazy import Operands, lazy_update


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
    accumulator_bits: int
    weight_decay: float
    layout: Layout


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
    """The scalars of one update.

    `ones` is a vector of ones that XLA cannot see into. Finding an exponent takes a pass over a
    tensor, and rounding to it takes another. XLA would store the float tensor between the two, at
    twice the cost of computing it again. A different one in each pass makes it compute again.
    """

    learning_rate: tf.Tensor
    iteration: tf.Tensor
    seed: tf.Tensor | None
    ones: tf.Tensor


PASSES = 4


def wanted(
    state: State, gradient: tf.Tensor, clock: Clock, *, recipe: Recipe
) -> tuple[Callable[[int], tf.Tensor], dict[str, Encoded]]:
    """The decrement `u` for the `n`-th pass, weight decay included, and the new slots."""
    format = recipe.state
    exponents: dict[str, tf.Tensor | None] = {}
    new: dict[str, Encoded] = {}

    def rounded(name: str, value: tf.Tensor) -> Encoded:
        threshold = _noise(format, clock, 1 + recipe.rule.slots.index(name), value)
        if threshold is None:
            threshold = _dither(clock.iteration)
        if format is None:
            return Encoded(value)
        if name not in exponents:
            exponents[name] = format.exponent(value, recipe.layout)
        return format.split(value, threshold, recipe.layout, exponents[name])

    def decrement(n: int) -> tf.Tensor:
        one = tf.cast(clock.ones[n], gradient.dtype)

        def keep(name: str, value: tf.Tensor) -> Kept:
            if n < 2:
                new[name] = rounded(name, value)
            least = 0.0 if format is None else format.resolution(new[name])
            return Kept(new[name].decoded(one), least)

        rate = tf.cast(clock.learning_rate, gradient.dtype)
        slots = {name: slot.decoded(one) for name, slot in state.slots.items()}
        u = recipe.rule.decrement(gradient * one, slots, keep, rate, clock.iteration)
        if recipe.weight_decay:
            u += tf.cast(state.weight.decoded(one), u.dtype) * (recipe.weight_decay * rate)
        return u

    decrement(0)  # Finds the slots' exponents.
    decrement(1)  # Rounds the slots.
    return lambda n: decrement(2 + n), new


def update(state: State, gradient: tf.Tensor, clock: Clock, *, recipe: Recipe) -> tf.Tensor:
    """Applies a gradient. Returns false, and changes nothing, if the result is not finite."""
    u, slots = wanted(state, gradient, clock, recipe=recipe)
    return _commit(state, u, slots, clock, recipe)


def move(state: State, u: tf.Tensor, clock: Clock, *, recipe: Recipe) -> tf.Tensor:
    """Lowers the weight by `u` through the accumulator, leaving the other slots alone."""
    return _commit(state, lambda _: u, {}, clock, recipe)


def overwrite(state: State, value: tf.Tensor, clock: Clock, *, recipe: Recipe) -> tf.Tensor:
    """Sets `theta - acc` to `value`."""
    zero = tf.zeros_like(value)
    operands = value, None if state.accumulator is None else zero, zero
    return _write(state, lambda _: operands, None, {}, recipe)


def _commit(
    state: State,
    decrement: Callable[[int], tf.Tensor],
    slots: dict[str, Encoded],
    clock: Clock,
    recipe: Recipe,
) -> tf.Tensor:
    def operands(n: int) -> tuple[tf.Tensor, tf.Tensor | None, tf.Tensor]:
        one, u = clock.ones[n], decrement(n)
        acc = None if state.accumulator is None else state.accumulator.decoded(one)
        return tf.cast(state.weight.decoded(one), u.dtype), acc, u

    threshold = _noise(recipe.weights, clock, 0, state.weight.values)
    return _write(state, operands, threshold, slots, recipe)


def _write(
    state: State,
    operands: Operands,
    threshold: tf.Tensor | None,
    slots: dict[str, Encoded],
    recipe: Recipe,
) -> tf.Tensor:
    weight, accumulator = lazy_update(
        operands, recipe.weights, recipe.accumulator_bits, threshold, recipe.layout
    )
    finite = weight.is_finite()
    pairs = [(state.weight, weight), *((state.slots[name], new) for name, new in slots.items())]
    if state.accumulator is not None and accumulator is not None:
        pairs.append((state.accumulator, accumulator))
    for stored, new in pairs:
        if stored.exponent is None:
            new = Encoded(new.decoded())
        for variable, value in zip(stored, new, strict=True):
            if variable is not None:
                variable.assign(tf.where(finite, bits.cast(value, variable.dtype), variable))
    return finite


def _noise(format: Format | None, clock: Clock, use: int, like: tf.Tensor) -> tf.Tensor | None:
    if format is None or not format.stochastic or clock.seed is None:
        return None
    return noise(seeds.branch(clock.seed, use), like.shape)


def _dither(iteration: tf.Tensor) -> tf.Tensor:
    """The rounding threshold for optimizer state: `frac(1/2 + iteration * golden ratio)`.

    Rounded to nearest, a decaying average sticks: 0.9 * 4 rounds back to 4, and 0.999 * 400 to 400.
    This sequence covers [0, 1) evenly, so slots follow the float recurrence on average, with no
    random numbers.
    """
    turns = (tf.cast(iteration, tf.int64) * 10368889 + 2**23) % 2**24
    return tf.cast(turns, tf.float32) * 2.0**-24
