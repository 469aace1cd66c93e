"""The primitives that update a variable, and the values that describe their work."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

from tensorflow import Tensor

from tf_lowprec.backend.sparse import Rows
from tf_lowprec.formats.base import Encoded, Format
from tf_lowprec.formats.byte_float import ByteFloat
from tf_lowprec.formats.layout import Layout

WEIGHT, ACCUMULATOR = "weight", "accumulator"
Gradient: TypeAlias = Tensor | Rows


class State(NamedTuple):
    """What one update reads and writes: the weight, its accumulator, and the slots by name."""

    weight: Encoded
    accumulator: Encoded | None
    slots: dict[str, Encoded]

    def parts(self) -> dict[str, Encoded]:
        """Lists all that there is by name."""
        named = {WEIGHT: self.weight, ACCUMULATOR: self.accumulator, **self.slots}
        return {name: part for name, part in named.items() if part is not None}

    @classmethod
    def of(cls, parts: dict[str, Encoded]) -> Self:
        slots = {name: part for name, part in parts.items() if name not in (WEIGHT, ACCUMULATOR)}
        return cls(parts[WEIGHT], parts.get(ACCUMULATOR), slots)


@dataclasses.dataclass(frozen=True)
class Update:
    """Everything about one variable's update that is fixed when it is traced.

    Attributes:
        apply: Computes the new `State` in stock ops. It takes this `Update`, the old state, the
            gradient, the coefficients and the seed. It may also be given the least and the largest
            exponent for some of the state's `parts`.
        start: Computes the accumulator's start in stock ops, from the weight and this `Update`.
        kernel: The name of the same equations in `csrc/optim/equations.cc`, if they are there.
        weights, state: The formats of the weight and of the slots. `None` is float. A tuple has the
            format of each slot.
        unbiased: Whether the accumulator is right on average, or rounds to nearest. If the state
            has none, this holds for the weight.
        keep: Like `apply`, but it moves nothing, and so only rounds the state anew.
        only_rows: Whether a sparse gradient leaves alone the rows that it does not name. Otherwise
            they are updated with a gradient of zero. It needs `keep`.
        keeps_shares: Whether the accumulator's start only gives it the exponents that go with
            those of the weight, which has to have some.
    """

    apply: Callable[..., State]
    start: Callable[..., Encoded]
    kernel: str | None
    weights: Format | None
    state: Format | tuple[ByteFloat, ...] | None
    accumulator_bits: int
    layout: Layout
    unbiased: bool = False
    keep: Any = None
    only_rows: bool = False
    keeps_shares: bool = False


class Updates(Protocol):
    """The part of a `Backend` that optimizers use."""

    def update(
        self,
        update: Update,
        state: State,
        g: Gradient,
        coefficients: Tensor,
        seed: Any,
        starts: bool,
    ) -> Tensor:
        """Applies the gradient `g` to the variables in `state`, unless the result is not finite.

        The coefficients are the weight's decay, the slots' rounding threshold, 1 on the first step
        and otherwise 0, and then those of the optimizer's equations. If `starts`, the first step
        spreads the accumulator anew before it updates. Returns whether the result was finite.
        """

    def spread(self, update: Update, weight: Encoded) -> Encoded:
        """Computes an accumulator that is spread evenly within half a step of the weights."""
