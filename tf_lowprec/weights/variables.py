"""Variables that know their format.

A layer keeps its own variable objects; they change class. So every reference to a weight, wherever
the user's code holds it, leads to the `Weight`, which owns all of its settings.
"""

from collections.abc import Callable
from typing import Any, Protocol, cast

import keras
import tensorflow as tf

from tf_lowprec import _internals, backend
from tf_lowprec.backend.rounding import on_grid
from tf_lowprec.formats.base import Encoded, Format
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.layout import Layout
from tf_lowprec.formats.precision import Precision
from tf_lowprec.updates import replicas
from tf_lowprec.weights import accumulator, weight_scope
from tf_lowprec.weights.remainders import Remainder, remainder_of
from tf_lowprec.weights.shelf import Shelf


class Owner(Protocol):
    """What a weight can ask of the layer that has claimed it. `LayerQuantizer` explains each."""

    layer: keras.Layer
    precision: Precision
    probe: Any
    models: Any
    normalizes: bool
    on_restore: Callable[..., None]

    @property
    def weight_format(self) -> Format | None: ...
    @property
    def seed(self) -> keras.Variable | None: ...


class Weight(keras.Variable):
    """A float32 variable that a converted layer has claimed.

    Attributes:
        remainder: What a measured conversion has rounded off, until training starts or the weight
            is set.
    """

    owner: Owner
    layout: Layout
    remainder: Remainder | None = None
    _unrounded: tf.Tensor | None = None
    _is_released = False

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
            self.restart(self.stored(), with_remainder=False)

    @property
    def format(self) -> Format | None:
        return self.owner.weight_format

    @property
    def parts(self) -> Encoded:
        """The `tf.Variable`s that hold the weight."""
        return Encoded(_internals.raw(self))

    @property
    def handle(self) -> tf.Tensor:
        return _internals.raw(self).handle

    # Reading.

    @property
    def value(self) -> Any:
        scope = weight_scope.active()
        return self.plain_value() if scope is None else scope.read(self)

    def plain_value(self) -> Any:
        """Returns the value as it reads outside any layer's call."""
        return super().value

    def mark_read(self) -> None:
        """Tells tapes that the weight is in use, where its value comes from an earlier read."""
        _internals.mark_read(_internals.raw(self))

    def stored(self) -> tf.Tensor:
        """Returns the stored values in float32. They are differentiable, and not rounded."""
        return tf.convert_to_tensor(self.plain_value())

    def on_grid(self) -> tf.Tensor:
        """Returns the values that the layer computes with, also after a stock optimizer's step."""
        return on_grid(self.stored(), self.format, layout=self.layout)

    def unrounded(self) -> tf.Tensor:
        """Returns the float values that the weight stands for, as far as they are known."""
        if self._unrounded is None and self.remainder is not None:
            return self.remainder.added_to(self.operands()[1])
        value = tf.convert_to_tensor(self.plain_value())
        if self._unrounded is None:
            return value
        # A checkpoint writes to the variable itself, after which these floats are another's.
        is_same = on_grid(self._unrounded, self.format, layout=self.layout) == value
        return tf.where(tf.reduce_all(is_same), self._unrounded, value)

    def unrounded_rows(self, ids: tf.Tensor | slice) -> tf.Tensor:
        return rows_of(self.unrounded(), ids)

    def operands(self) -> tuple[tf.Tensor, Encoded]:
        """Returns the tensor that takes this weight's gradient, and the weight's mantissas."""
        value = self.stored()
        return value, self._split(value)

    def _split(self, value: tf.Tensor) -> Encoded:
        return backend.current().split(cast(Format, self.format), value, self.layout)

    # Writing.

    def store(self, value: Any) -> None:
        """Replaces the values, and whatever was kept of earlier ones."""
        if not _internals.in_stateless_scope():
            self.forget_floats()
        super().assign(value)

    def restart(self, floats: tf.Tensor, with_remainder: bool = True) -> None:
        """Stores floats on the grid, and keeps what that rounds off for the start of training."""
        self.store(on_grid(floats, self.format, layout=self.layout))
        self._unrounded, self._is_released = floats, False
        if with_remainder:
            self.keep_remainder(floats)

    def keep_remainder(self, floats: tf.Tensor, shelf: Shelf | None = None) -> None:
        """Notes where the floats lay that a weight of up to 8 bits was rounded from."""
        format = self.format
        if isinstance(format, DynamicFixedPoint) and format.bits <= 8 and self.ndim:
            self.remainder = remainder_of(floats, self.operands()[1], shelf)

    def forget_floats(self) -> None:
        """Frees what `restart` has kept."""
        self.remainder = self._unrounded = None

    def assign(self, value: Any) -> tf.Tensor:
        """Writes a value. Changes that are too small to move the weight on its grid add up."""
        value = tf.cast(tf.convert_to_tensor(value, dtype_hint=tf.float32), tf.float32)
        scope = weight_scope.active()
        if scope is None or self.format is None:
            self._write(value)
            return value
        scope.forget(self)
        if scope.writes_add_up:
            # A layer's call reads its weight on the grid, so it means to change it by this much.
            self._write(value + (tf.convert_to_tensor(self.plain_value()) - self.on_grid()))
        else:
            self.store(on_grid(value, self.format, layout=self.layout))
        return value

    def _write(self, value: tf.Tensor) -> None:
        self.store(value)

    # Stock optimizers.

    @property
    def overwrite_with_gradient(self) -> bool:
        # An optimizer reads this before it updates a variable, and tells the variable nothing else.
        if not self._is_released and self.format and _internals.in_stock_optimizer():
            with _internals.real_variables(), _internals.outside_strategy():
                self._release()
            self._is_released = True
        return super().overwrite_with_gradient

    @overwrite_with_gradient.setter
    def overwrite_with_gradient(self, value: bool) -> None:
        keras.Variable.overwrite_with_gradient.fset(self, value)

    def _release(self) -> None:
        """Moves the values off the middle of their steps, where none would move for long.

        They go back to the floats that they were rounded from. If those are not known, they spread
        evenly over their steps. What the layer computes does not change.
        """
        value, format = self.unrounded(), cast(Format, self.format)
        if self.moves_in_step and tf.reduce_all(value == self.on_grid()):
            update = accumulator.descent(format, self.layout)
            spread = backend.for_updates().spread(update, replicas.first(self.parts))
            # Just under half a step is no tie. A pruned weight has to stay at zero.
            value = tf.where(value == 0, 0.0, value - spread.decoded() * (1 - 2.0**-10))
        if tf.reduce_any(value != tf.convert_to_tensor(self.plain_value())):
            self._write(value)

    @property
    def moves_in_step(self) -> bool:
        """Whether all values would wait for half a step, and then move together.

        Stochastic and dithered ones would not, because their thresholds vary. A scalar has no other
        values to differ from.
        """
        return bool(self.ndim) and getattr(self.format, "rounding", "") == "nearest"


def rows_of(x: tf.Tensor, ids: tf.Tensor | slice) -> tf.Tensor:
    return x[ids] if isinstance(ids, slice) else tf.gather(x, ids)


def weight_of(variable: Any) -> Weight | None:
    """Returns the claimed weight that a Keras or TensorFlow variable is, or stands for."""
    if isinstance(variable, Weight):
        return variable
    link = getattr(_internals.raw(variable), "tf_lowprec_weight", None)
    return link and link()
