"""What every number format provides."""

import abc
import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import tensorflow as tf

from tf_lowprec import _versioning
from tf_lowprec.formats import bits, blocks
from tf_lowprec.formats.layout import PERIOD, Layout, layout_of

ROUNDINGS = ("nearest", "stochastic", "dithered")


class Encoded(NamedTuple):
    """A tensor stored as `values * 2 ** exponent`. With no exponent, the values are the tensor."""

    values: tf.Tensor
    exponent: tf.Tensor | None = None

    def decoded(self) -> tf.Tensor:
        if self.exponent is None:
            return tf.convert_to_tensor(self.values)
        return tf.cast(self.values, tf.float32) * self.step()

    def step(self) -> tf.Tensor:
        return blocks.fitted(bits.power_of_two(tf.identity(self.exponent)), self.values)

    def is_finite(self) -> tf.Tensor:
        if self.exponent is None:
            return bits.largest_exponent(tf.cast(self.values, tf.float32)) != bits.NON_FINITE
        return tf.reduce_max(self.exponent) != bits.NON_FINITE


class Format(abc.ABC):
    """A frozen value that names a grid of numbers, how to round onto it, and how to store it.

    Layers, optimizers and exports know a format through these methods alone. The defaults suit one
    whose values share no exponent and are held in float32. Every `layout` defaults to
    `Layout.vectors`.
    """

    rounding: str
    has_blocks = False  # Whether neighbours along a layout's summed axes share an exponent.
    outliers = False  # Whether a few values get more bits than the others of their exponent.

    @property
    @abc.abstractmethod
    def width(self) -> int:
        """Bits per stored value."""

    # Rounding.

    @abc.abstractmethod
    def round(
        self, x: tf.Tensor, threshold: tf.Tensor | None = None, layout: Layout | None = None
    ) -> tf.Tensor:
        """Puts the float32 tensor `x` on the grid.

        Without a `threshold` it dithers if the format says so, and otherwise rounds to nearest,
        ties to even. With one (in [0, 1), broadcast against `x`) a magnitude rounds up when it lies
        more than that share of a step above the grid. Thresholds spread evenly make the rounding
        unbiased.
        """

    @property
    def stochastic(self) -> bool:
        return self.rounding == "stochastic"

    @property
    def is_fine(self) -> bool:
        """Whether it is fixed point that is finer than one step and one width for a tensor."""
        return False

    @property
    def ignores_shape(self) -> bool:
        """Whether flattening a tensor, and padding it with zeros, leaves its rounding as it is."""
        return self.rounding != "dithered"

    def threshold_for(
        self, x: tf.Tensor, given: tf.Tensor | None, layout: Layout | None
    ) -> tf.Tensor | None:
        """Returns the threshold that `round` goes by: the given one, or else that of the dither.

        The dither rounds magnitudes, as `floor(|x| / step + t)`. A tensor's thresholds are never
        quite even. Added to signed values, they would push each channel's sum the same way on every
        step, and kernels before a normalization would drift.
        """
        if given is not None or self.rounding != "dithered":
            return given
        t = tf.cast(layout_of(x, layout).pattern(x), tf.float32) / PERIOD
        return tf.bitcast(tf.bitcast(1 - t, tf.int32) - 1, tf.float32)  # The float below 1 - t.

    # Storage.

    @property
    def dtype(self) -> tf.DType:
        """The dtype of the stored values."""
        return tf.float32

    def exponent_shape(
        self, shape: Sequence[int], layout: Layout | None = None
    ) -> tuple[int, ...] | None:
        """Returns the shape of the exponents stored with a tensor, or `None` if there are none."""
        return None

    def exponent(self, x: tf.Tensor, layout: Layout | None = None) -> tf.Tensor | None:
        """Finds the exponents that `x` would be stored with."""
        return None

    def split(
        self,
        x: tf.Tensor,
        threshold: tf.Tensor | None = None,
        layout: Layout | None = None,
        exponent: tf.Tensor | None = None,
    ) -> Encoded:
        """Rounds as `round` does, and returns what is stored. `exponent` may be known already."""
        return Encoded(self.round(x, threshold, layout))

    @property
    def code_values(self) -> np.ndarray | None:
        """The value of each bit pattern, if an export is to hold patterns and not values."""
        return None

    @abc.abstractmethod
    def resolution(self, stored: Encoded) -> tf.Tensor | float:
        """Returns the smallest positive value that could stand in each place of `stored`."""

    # The lazy update.

    def accumulator(self, bits: int) -> "Format":
        """Returns the format of the accumulator for weights of this format."""
        return self.undithered()

    @abc.abstractmethod
    def remainder(
        self, theta: tf.Tensor, shares: tf.Tensor, bits: int, layout: Layout | None = None
    ) -> Encoded:
        """Makes an accumulator that holds `shares` (within ±1/2) of each weight's step.

        A share that would move a weight or change an exponent is left out.
        """

    def state_format(self, wanted: "Format") -> "Format":
        """Adapts the `wanted` format of optimizer state to the exponents of such weights."""
        return wanted

    # Gradients.

    def for_weight_gradient(self) -> Self:
        """Adapts this format of gradients to the gradient of a weight.

        Each of its values keeps its position from step to step, so a dither would bias it.
        """
        return self.undithered()

    def undithered(self) -> Self:
        return self._with(rounding="nearest") if self.rounding == "dithered" else self

    def unbiased(self) -> Self:
        """Returns this format, with a dither if it would drop many small values of one sign."""
        return self

    @abc.abstractmethod
    def resolves(self, bits: int) -> bool:
        """Whether, beside a value of 1, it keeps values as small as `bits`-bit mantissas do."""

    @abc.abstractmethod
    def widened(self, need: int, bits: int) -> "Format":
        """Returns the format for a classifier that needs `need` bits and is to get `bits`."""

    def unsaturated(self, need: int) -> "Format":
        """Returns a format for a softmax's gradient, which must not clip its largest value.

        Like this format, it resolves `need` bits.
        """
        return self

    # Configs.

    def get_config(self) -> dict[str, Any]:
        return _versioning.stamped(dataclasses.asdict(self))  # type: ignore[call-overload]

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**_versioning.checked(config, cls.__name__))

    def _with(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _named(self, name: str) -> str:
        return name if self.rounding == "nearest" else f"{name} {self.rounding}"

    def _check(self, **ranges: tuple[int, int]) -> None:
        for name, (low, high) in ranges.items():
            object.__setattr__(self, name, checked_bits(name, getattr(self, name), low, high))
        if self.rounding not in ROUNDINGS:
            raise ValueError(
                f"`rounding` must be 'nearest', 'stochastic' or 'dithered'. "
                f"Received: rounding={self.rounding!r}"
            )


def checked_bits(name: str, value: Any, low: int, high: int) -> int:
    """Returns `value` as an int, and refuses anything but one from `low` to `high`."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        bits = int(value)
        if low <= bits <= high:
            return bits
    raise ValueError(
        f"`{name}` must be a whole number of bits from {low} to {high}. Received: {name}={value!r}"
    )


def noise(seed: tf.Tensor, shape: tf.Tensor) -> tf.Tensor:
    """Draws thresholds for stochastic rounding, from a seed of two integers."""
    return tf.random.stateless_uniform(shape, seed, alg="philox")
