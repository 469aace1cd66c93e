"""Weights that know their format.

A wrapped layer keeps its own variable objects; they change class. That way every reference to a
weight, wherever the user's code holds it, reads rounded values during a wrapped call and true
values outside one.
"""

import contextvars
from collections.abc import Callable
from typing import Any, Protocol

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.formats import fusion
from tf_lowprec.formats.base import Encoded, Format
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.layout import Layout
from tf_lowprec.formats.rounding import on_grid


class Owner(Protocol):
    """The wrapped layer that a weight belongs to."""

    probe: Any

    @property
    def weight_format(self) -> Format | None: ...

    @property
    def is_tied(self) -> bool: ...


class Reader(Protocol):
    """Decides what a weight reads as during a wrapped call."""

    def read(self, weight: "Weight") -> tf.Tensor: ...

    def forget(self, weight: "Weight") -> None: ...


reader: contextvars.ContextVar[Reader | None] = contextvars.ContextVar("reader", default=None)


class Weight(keras.Variable):
    """A float32 variable that a wrapper has claimed."""

    owner: Any
    layout: Layout

    @classmethod
    def claim(cls, variable: keras.Variable, owner: Owner, layout: Layout) -> "Weight":
        """Turns `variable` into a weight of `owner`, and puts it on the grid."""
        variable.__class__ = cls
        variable.owner, variable.layout = owner, layout
        variable._take_over()
        return variable

    def _take_over(self) -> None:
        _internals.raw(self).tf_lowprec_weight = lambda: self
        if self.format is not None:
            self.store(self.on_grid())

    @property
    def format(self) -> Format | None:
        return self.owner.weight_format

    @property
    def value(self) -> Any:
        active = reader.get()
        return self.plain_value() if active is None else active.read(self)

    def plain_value(self) -> Any:
        """The value as it reads outside a wrapped call."""
        return super().value

    def stored(self) -> tf.Tensor:
        """The stored values in float32, differentiable, with no rounding."""
        return tf.convert_to_tensor(self.plain_value())

    def on_grid(self) -> tf.Tensor:
        """The values that the layer computes with, even after a stock optimizer's float update."""
        return on_grid(self.stored(), self.format, layout=self.layout)

    def operands(self) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """The tensor that takes this weight's gradient, the mantissas, and the exponents."""
        value = self.stored()
        return value, *fusion.over_rows(_split, [value], format=self.format, layout=self.layout)

    def store(self, value: Any) -> Any:
        return super().assign(value)

    def assign(self, value: Any) -> Any:
        active = reader.get()
        if active is None or self.format is None:
            return self.store(value)
        active.forget(self)  # A layer is rewriting its own weight.
        value = tf.convert_to_tensor(value, tf.float32)
        return self.store(on_grid(value, self.format, layout=self.layout))


class Mantissa(keras.Variable):
    """The trainable integer variable behind an `IntegerWeight`. Its gradient is float32."""

    weight: Callable[[], "IntegerWeight"]

    @property
    def overwrite_with_gradient(self) -> bool:
        # The first thing a stock optimizer asks of a variable that it is about to update. It would
        # go on to cast its learning rate to int8.
        optimizer = _internals.applying_optimizer()
        if optimizer is not None:
            raise ValueError(
                f"`optimizer` {type(optimizer).__name__} cannot update the integer variable "
                f"{self.path!r}. Use tf_lowprec.LazySGD or tf_lowprec.LazyAdam, or convert the "
                f"model with engine='simulated'."
            )
        return False

    def assign(self, value: Any) -> Any:
        value = tf.convert_to_tensor(value)
        format = self.weight().format
        fits = value.dtype.is_integer
        if fits and tf.executing_eagerly():
            values = value.numpy()
            fits = max(int(values.max(initial=0)), -int(values.min(initial=0))) <= format.limit
        if not fits:
            raise ValueError(
                f"{self.path!r} holds {format} mantissas, and these {value.dtype.name} values are "
                f"not such mantissas. Load weights into a model of the same precision and engine, "
                f"or assign floats to the layer's own attribute, such as `layer.kernel`."
            )
        return super().assign(value)


class TiedMantissa(Mantissa, _internals.RestoresAnyDtype):
    """The mantissas of a tied head's table, which format 1 did not widen."""


class IntegerWeight(Weight, _internals.StoragelessVariable):
    """A float32 view of an integer mantissa variable and its exponent. It stores nothing."""

    def _take_over(self) -> None:
        value = tf.convert_to_tensor(_internals.raw(self))
        mantissa, exponent = self.format.split(value, layout=self.layout)
        kind = TiedMantissa if self.owner.is_tied else Mantissa
        self.mantissa = _internals.variable_like(self, mantissa, watched=True, kind=kind)
        self.exponent = _internals.variable_like(self, exponent, watched=False, suffix="_exponent")
        self.mantissa.weight = _internals.raw(self.mantissa).tf_lowprec_weight = lambda: self
        if self.regularizer is not None:
            self.mantissa.regularizer = lambda _: self.regularizer(self.stored())
        self.replace_storage(mantissa=self.mantissa, exponent=self.exponent)

    @property
    def format(self) -> DynamicFixedPoint:
        return self.owner.weight_format

    @property
    def trainable(self) -> bool:
        return self.mantissa.trainable if hasattr(self, "mantissa") else super().trainable

    @trainable.setter
    def trainable(self, value: bool) -> None:
        self.mantissa.trainable = value

    def operands(self) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        source = self.mantissa.value
        mantissa = tf.convert_to_tensor(source)  # Reading it is what makes a tape watch it.
        try:
            handle = source.handle
        except (AttributeError, ValueError):  # A stateless call, or a mirrored one in no replica.
            handle = mantissa
        return handle, mantissa, tf.convert_to_tensor(self.exponent.value)

    def plain_value(self) -> tf.Tensor:
        @tf.custom_gradient
        def decoded(_: tf.Tensor, *parts: tf.Tensor) -> tuple[tf.Tensor, Callable[..., Any]]:
            return self.format.decode(*parts), lambda dy: (tf.convert_to_tensor(dy), None, None)

        return decoded(*self.operands())

    def store(self, value: Any) -> tf.Tensor:
        mantissa, exponent = self.format.split(tf.cast(value, tf.float32), layout=self.layout)
        self.mantissa.assign(mantissa)
        self.exponent.assign(exponent)
        return self.format.decode(mantissa, exponent)


def _split(x: tf.Tensor, *, format: Format, layout: Layout) -> Encoded:
    return format.split(x, layout=layout)


def weight_of(variable: Any) -> Weight | None:
    """The claimed weight that a Keras or TensorFlow variable is, or stores."""
    if isinstance(variable, Weight):
        return variable
    link = getattr(_internals.raw(variable), "tf_lowprec_weight", None)
    return link and link()
