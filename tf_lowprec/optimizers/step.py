"""One variable's update in plain form: pure functions from stored state to stored state.

`fast` arranges the same functions for large variables, and `launch` runs either on the variables.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import tensorflow as tf

from tf_lowprec.formats import seeds
from tf_lowprec.formats.base import Encoded, Format, noise
from tf_lowprec.formats.layout import Layout
from tf_lowprec.optimizers.lazy import is_pruned, lazy_update

Scalar: TypeAlias = tf.Tensor | float


class Rounded(NamedTuple):
    """A slot's new value as it will be stored, and the smallest positive value it could have."""

    value: tf.Tensor
    resolution: Scalar


# Rounds a slot's new value and files it under the slot's name.
Store = Callable[[str, tf.Tensor], Rounded]


class Rule(Protocol):
    """An optimizer's equations. A frozen value."""

    @property
    def slots(self) -> tuple[str, ...]: ...

    @property
    def decrement(self) -> Callable[..., tf.Tensor]:
        """The amount `u` by which the weight is to go down.

        It takes the gradient, the slots, a `Store`, the learning rate and the iteration, and then
        the hyperparameters by name.
        """

    @property
    def number(self) -> int:
        """Its place in `Rule` of `native/loops/loops.h`, which has the same equations."""

    @property
    def coefficients(self) -> Callable[..., tuple[Scalar, ...]]:
        """The first four of `Coefficients` there, from the arguments that follow the `Store`."""


@dataclasses.dataclass(frozen=True)
class Recipe:
    """Everything about an update that is fixed when it is traced."""

    rule: Rule
    constants: tuple[tuple[str, float], ...]  # The hyperparameters that are numbers.
    weights: Format | None
    state: Format | None
    accumulator_bits: int
    layout: Layout


class Scalars(NamedTuple):
    """What may change from one update to the next."""

    learning_rate: tf.Tensor
    iteration: tf.Tensor
    seed: tf.Tensor | None
    hyperparameters: dict[str, tf.Tensor]  # Those that are variables.


class State(NamedTuple):
    """What one update reads and writes."""

    weight: Encoded
    accumulator: Encoded | None
    slots: dict[str, Encoded]

    def exact_weight(self, gradient: tf.Tensor | float) -> tf.Tensor:
        """`theta - acc`, as closely as float32 holds it. A pruned weight is exactly zero."""
        theta = self.weight.decoded()
        if self.accumulator is None:
            return theta
        return tf.where(is_pruned(theta, gradient), 0.0, theta - self.accumulator.decoded())


def update(state: State, gradient: tf.Tensor, scalars: Scalars, recipe: Recipe) -> State:
    """Applies a gradient."""
    u, slots = decrement(state, gradient, scalars, recipe)
    return move(state, u, scalars, recipe)._replace(slots=slots)


def hyperparameters(scalars: Scalars, recipe: Recipe, dtype: tf.DType) -> dict[str, Scalar]:
    """Those that are numbers and those that are variables, by name."""
    variables = {name: tf.cast(x, dtype) for name, x in scalars.hyperparameters.items()}
    return dict(recipe.constants) | variables


def decrement(
    state: State,
    gradient: tf.Tensor,
    scalars: Scalars,
    recipe: Recipe,
    known: dict[str, Encoded] | None = None,
) -> tuple[tf.Tensor, dict[str, Encoded]]:
    """The rule's `u` with weight decay, and the new slots, of which parts may be `known`."""
    new: dict[str, Encoded] = {}

    def store(name: str, value: tf.Tensor) -> Rounded:
        format, (values, exponent) = recipe.state, (known or {}).get(name, (None, None))
        if format is None:
            new[name] = Encoded(value)
            return Rounded(value, 0.0)
        if values is None:
            threshold = _noise(format, scalars, 1 + recipe.rule.slots.index(name), value)
            threshold = state_threshold(scalars.iteration) if threshold is None else threshold
            values, exponent = format.split(value, threshold, recipe.layout, exponent)
        new[name] = Encoded(values, exponent)
        return Rounded(new[name].decoded(), format.resolution(new[name]))

    settings = hyperparameters(scalars, recipe, gradient.dtype)
    decay, rate = settings.pop("weight_decay", None), tf.cast(scalars.learning_rate, gradient.dtype)
    slots = {name: slot.decoded() for name, slot in state.slots.items()}
    u = recipe.rule.decrement(gradient, slots, store, rate, scalars.iteration, **settings)
    if decay is not None:
        u += tf.cast(state.weight.decoded(), u.dtype) * (decay * rate)
    return u, new


def move(
    state: State, u: tf.Tensor, scalars: Scalars, recipe: Recipe, exponent: tf.Tensor | None = None
) -> State:
    """Lowers the weight by `u` through the accumulator. Its new `exponent` may be known."""
    theta = tf.cast(state.weight.decoded(), u.dtype)
    acc = None if state.accumulator is None else state.accumulator.decoded()
    threshold = _noise(recipe.weights, scalars, 0, theta)
    options = recipe.weights, recipe.accumulator_bits, threshold, recipe.layout, exponent
    return State(*lazy_update(theta, acc, u, *options), {})


def overwrite(state: State, value: tf.Tensor, scalars: Scalars, recipe: Recipe) -> State:
    """Sets `theta - acc` to `value`."""
    zero = tf.zeros_like(value)
    start = State(Encoded(value), state.accumulator and Encoded(zero), {})
    return move(start, zero, scalars._replace(seed=None), recipe)


def _noise(format: Format | None, scalars: Scalars, use: int, like: tf.Tensor) -> tf.Tensor | None:
    if format is None or not format.stochastic or scalars.seed is None:
        return None
    return noise(seeds.branch(scalars.seed, use), like.shape)


def state_threshold(iteration: tf.Tensor) -> tf.Tensor:
    """The rounding threshold for optimizer state: `frac(1/2 + iteration * golden ratio)`.

    Rounded to nearest, a decaying average sticks: 0.9 * 4 rounds back to 4, and 0.999 * 400 to 400.
    This sequence covers [0, 1) evenly, so slots follow the float recurrence on average, with no
    random numbers.
    """
    turns = (tf.cast(iteration, tf.int64) * 10368889 + 2**23) % 2**24
    return tf.cast(turns, tf.float32) * 2.0**-24
