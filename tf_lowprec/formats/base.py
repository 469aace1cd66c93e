"""What every number format provides."""

import abc
import dataclasses
import numbers
from typing import Any, Self

import tensorflow as tf

from tf_lowprec import _versioning


class Format(abc.ABC):
    """A frozen value that names a grid of numbers and how to round onto it."""

    rounding: str

    @property
    @abc.abstractmethod
    def width(self) -> int:
        """Bits per stored value."""

    @abc.abstractmethod
    def round(self, x: tf.Tensor, threshold: tf.Tensor | None = None) -> tf.Tensor:
        """The float32 tensor `x` on the grid.

        Without a `threshold` it rounds to nearest, ties to even. With one (in [0, 1), broadcast
        against `x`) a magnitude rounds up when it lies more than that share of a step above the
        grid. Thresholds spread evenly make the rounding unbiased.
        """

    @property
    def stochastic(self) -> bool:
        return self.rounding == "stochastic"

    def get_config(self) -> dict[str, Any]:
        return _versioning.stamped(dataclasses.asdict(self))  # type: ignore[call-overload]

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**_versioning.checked(config, cls.__name__))

    def _check(self, **ranges: tuple[int, int]) -> None:
        for name, (low, high) in ranges.items():
            object.__setattr__(self, name, checked_bits(name, getattr(self, name), low, high))
        if self.rounding not in ("nearest", "stochastic"):
            raise ValueError(
                f"`rounding` must be 'nearest' or 'stochastic'. "
                f"Received: rounding={self.rounding!r}"
            )


def checked_bits(name: str, value: Any, low: int, high: int) -> int:
    """`value` as an int, if it is one from `low` to `high`."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        bits = int(value)
        if low <= bits <= high:
            return bits
    raise ValueError(
        f"`{name}` must be a whole number of bits from {low} to {high}. Received: {name}={value!r}"
    )


def noise(seed: tf.Tensor, shape: tf.Tensor) -> tf.Tensor:
    """Thresholds for stochastic rounding, from a seed of two integers."""
    return tf.random.stateless_uniform(shape, seed, alg="philox")
