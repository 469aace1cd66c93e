"""The formats of one layer."""

import dataclasses
from typing import Any, Self

import keras

from tf_lowprec import _versioning
from tf_lowprec.formats.base import Format, checked_bits
from tf_lowprec.formats.fixed_point import MAX_BITS, DynamicFixedPoint

FormatLike = Format | int | None
WIDE_BITS = 16  # The width of a layer that has been widened.


def as_format(value: FormatLike, name: str) -> Format | None:
    """The format that the argument `name` stands for. `None` is float32."""
    if isinstance(value, dict):  # From a config.
        value = keras.saving.deserialize_keras_object(value)
    if value is None or isinstance(value, Format):
        return value
    try:
        return DynamicFixedPoint(checked_bits(name, value, 2, MAX_BITS))
    except ValueError:
        raise ValueError(
            f"`{name}` must be a number of bits from 2 to {MAX_BITS}, a DynamicFixedPoint, a "
            f"FloatingPoint, a Microscaling, or None for float32. Received: {name}={value!r}"
        ) from None


def as_stored_format(value: FormatLike, name: str) -> Format | None:
    """Does what `as_format` does, for values that a variable holds."""
    format = as_format(value, name)
    if format is not None and format.outliers:
        raise ValueError(
            f"`{name}` cannot have outliers, which are for activations and gradients. Use "
            f"per='channel', or more bits. Received: {name}={format}"
        )
    return format


def describe(format: Format | None) -> str:
    return "float32" if format is None else str(format)


@keras.saving.register_keras_serializable("tf_lowprec")
@dataclasses.dataclass(frozen=True, init=False)
class Precision:
    """The formats of a layer's weights, activations and gradients.

    Each is a format, an int for `DynamicFixedPoint` of that many bits, or `None` for float32.
    `Precision()` is the paper's recipe, with one exponent for each tensor.

    >>> print(lp.Precision(weights=4, gradients=None))
    int4 / int8 / float32

    Args:
        weights: The format of kernels, tables and biases.
        activations: That of a layer's inputs.
        gradients: That of the gradients of its result and of its weights.
    """

    weights: Format | None
    activations: Format | None
    gradients: Format | None

    def __init__(
        self, weights: FormatLike = 8, activations: FormatLike = 8, gradients: FormatLike = 8
    ) -> None:
        object.__setattr__(self, "weights", as_stored_format(weights, "weights"))
        for name, value in {"activations": activations, "gradients": gradients}.items():
            object.__setattr__(self, name, as_format(value, name))

    @classmethod
    def per_channel(cls, bits: int = 8) -> Self:
        """Makes the recipe of weights per channel, and activations and dithered gradients per row.

        A sample's result is independent of its batch.

        >>> print(lp.Precision.per_channel())
        int8 per channel / int8 per row / int8 per row dithered

        Args:
            bits: The width of all three formats.
        """
        return cls(
            DynamicFixedPoint(bits, per="channel"),
            DynamicFixedPoint(bits, per="row"),
            DynamicFixedPoint(bits, "dithered", per="row"),
        )

    @classmethod
    def with_outliers(cls, bits: int = 8) -> Self:
        """Makes `per_channel`'s recipe, with outliers in activations and gradients.

        One large value no longer sets the step for everything beside it. These are the formats of
        the default recipe, which also widens the layers that need it.

        >>> print(lp.Precision.with_outliers().activations)
        int8 per row with outliers

        Args:
            bits: The width of all three formats.
        """
        return cls(
            DynamicFixedPoint(bits, per="channel"),
            DynamicFixedPoint(bits, per="row", outliers=True),
            DynamicFixedPoint(bits, "dithered", per="row", outliers=True),
        )

    def __str__(self) -> str:
        return " / ".join(map(describe, self.formats))

    @property
    def formats(self) -> tuple[Format | None, Format | None, Format | None]:
        return self.weights, self.activations, self.gradients

    def get_config(self) -> dict[str, Any]:
        serialize = keras.saving.serialize_keras_object
        return _versioning.stamped({name: serialize(value) for name, value in vars(self).items()})

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**_versioning.checked(config, cls.__name__))


# A recipe counts as the default only if it is this very object. An equal one is a named recipe.
DEFAULT = Precision.with_outliers()
FLOAT32 = Precision(None, None, None)


def checked_precision(value: Any, name: str = "precision") -> Precision:
    if not isinstance(value, Precision):
        raise ValueError(
            f"`{name}` must be a Precision, such as Precision(weights=8, activations=8, "
            f"gradients=8). Received: {value!r}"
        )
    return value


def wide(format: Format | None) -> Format | None:
    """Gives a fixed-point format 16 bits, unless it has more already."""
    return format.widened(WIDE_BITS, WIDE_BITS) if isinstance(format, DynamicFixedPoint) else format


def with_wide_operands(precision: Precision) -> Precision:
    """Gives weights and activations 16 bits, as a sensitive layer has them."""
    return Precision(wide(precision.weights), wide(precision.activations), precision.gradients)
