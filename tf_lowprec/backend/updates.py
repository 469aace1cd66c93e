"""The primitives that update a variable, and the values that describe their work."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from tensorflow import Tensor

from tf_lowprec.formats.base import Encoded, Format
from tf_lowprec.formats.layout import Layout


class State(NamedTuple):
    """What one update reads and writes: the weight, its accumulator, and the slots by name."""

    weight: Encoded
    accumulator: Encoded | None
    slots: dict[str, Encoded]


@dataclasses.dataclass(frozen=True)
class Update:
    """Everything about one variable's update that is fixed when it is traced.

    Attributes:
        apply: Computes the new `State` in stock ops. It takes this `Update`, the old state, the
            gradient, the coefficients and the seed.
        start: Computes the accumulator's start in stock ops, from the weight and this `Update`.
        kernel: The name of the same equations in `csrc/optim/equations.cc`, if they are there.
        weights, state: The formats of the weight and of the slots. `None` is float.
    """

    apply: Callable[..., State]
    start: Callable[..., Encoded]
    kernel: str | None
    weights: Format | None
    state: Format | None
    accumulator_bits: int
    layout: Layout


class Updates(Protocol):
    """The part of a `Backend` that optimizers use."""

    def update(
        self, update: Update, state: State, g: Tensor, coefficients: Tensor, seed: Any, starts: bool
    ) -> Tensor:
        """Applies the gradient `g` to the variables in `state`, unless the result is not finite.

        The coefficients are the weight's decay, the slots' rounding threshold, 1 on the first step
        and otherwise 0, and then those of the optimizer's equations. If `starts`, the first step
        spreads the accumulator anew before it updates. Returns whether the result was finite.
        """

    def spread(self, update: Update, weight: Encoded) -> Encoded:
        """Computes an accumulator that is spread evenly within half a step of the weights."""
