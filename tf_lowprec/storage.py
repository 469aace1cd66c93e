"""Weights that know their format.

A layer keeps its own variable objects; they change class. So every reference to a weight, wherever
the user's code holds it, leads to the `Weight`, which owns all of its settings. On the integer
engine the layer lists a `Mantissa` in its place, which has none of its own.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import keras
import tensorflow as tf

from tf_lowprec import _internals, reading
from tf_lowprec.formats import derivatives
from tf_lowprec.formats.base import Format
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.layout import Layout
from tf_lowprec.formats.rounding import on_grid, split
from tf_lowprec.lost_writes import LostWrites

if TYPE_CHECKING:
    from tf_lowprec.layers.site import Site

_USE_THE_VIEW = "the layer's own float attribute, such as `layer.kernel`"


class Weight(keras.Variable):
    """A float32 variable that a converted layer has claimed."""

    owner: "Site"
    layout: Layout
    _lost_writes: LostWrites

    @classmethod
    def claim(cls, variable: keras.Variable, owner: "Site", layout: Layout) -> "Weight":
        """Turns `variable` into a weight of `owner`, and puts it on the grid."""
        variable.__class__ = cls
        variable.owner, variable.layout = owner, layout
        variable._lost_writes = LostWrites(variable.path)
        variable._take_over()
        _internals.raw(variable.storage).tf_lowprec_weight = lambda: variable
        return variable

    def _take_over(self) -> None:
        if self.format is not None:
            self.store(self.on_grid())

    @property
    def format(self) -> Format | None:
        return self.owner.weight_format

    @property
    def storage(self) -> keras.Variable:
        """The variable that the layer lists, and that an optimizer writes."""
        return self

    @property
    def handle(self) -> tf.Tensor:
        return _internals.raw(self.storage).handle

    @property
    def value(self) -> Any:
        scope = reading.active()
        return self.plain_value() if scope is None else scope.read(self)

    def plain_value(self) -> Any:
        """The value as it reads outside a call."""
        return super().value

    def mark_read(self) -> None:
        _internals.mark_read(_internals.raw(self))

    def stored(self) -> tf.Tensor:
        """The stored values in float32, differentiable, with no rounding."""
        return tf.convert_to_tensor(self.plain_value())

    def on_grid(self) -> tf.Tensor:
        """The values that the layer computes with, even after a stock optimizer's float update."""
        return on_grid(self.stored(), self.format, layout=self.layout)

    def operands(self) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """The tensor that takes this weight's gradient, the mantissas, and the exponents."""
        value = self.stored()
        return value, *split(value, cast(Format, self.format), self.layout)

    def store(self, value: Any) -> Any:
        """Writes a value that comes from a file or is on the grid already. Returns what is held."""
        return super().assign(value)

    def assign(self, value: Any) -> Any:
        """Writes a value, and warns if rounding keeps dropping such writes.

        A float variable holds the value as it is, unless a converted layer's call writes it.
        """
        scope = reading.active()
        if self.format is None or (scope is None and self.storage is self):
            return self.store(value)
        value = tf.cast(tf.convert_to_tensor(value, dtype_hint=tf.float32), tf.float32)
        old, rounded = self.stored(), value
        if scope is not None:
            scope.forget(self)
            rounded = on_grid(value, self.format, layout=self.layout)
        new = self.store(rounded)
        if scope is None or scope.writes_add_up:
            self._lost_writes.check(*map(tf.stop_gradient, (old, value, new)))
        return new


class IntegerWeight(Weight, _internals.StoragelessVariable):
    """A float32 view of integer mantissas and their exponents. It stores nothing."""

    format: DynamicFixedPoint

    def _take_over(self) -> None:
        value = tf.convert_to_tensor(_internals.raw(self))
        mantissa, exponent = split(value, self.format, self.layout)
        self.mantissa = _internals.variable_like(self, mantissa, watched=True)
        self.mantissa.__class__, self.mantissa.weight = Mantissa, self
        self.exponent = _internals.variable_like(self, exponent, watched=False, suffix="_exponent")
        self.replace_storage(mantissa=self.mantissa, exponent=self.exponent)

    @property
    def storage(self) -> keras.Variable:
        return self.mantissa

    def _gradient_handle(self) -> tf.Tensor | None:
        try:
            return self.mantissa.value.handle
        except (AttributeError, ValueError):  # A stateless call, or a mirrored one in no replica.
            return None

    def mark_read(self) -> None:
        # `tf.recompute_grad` converts what it hears of, and an integer tensor has no gradient.
        if self._gradient_handle() is not None:
            _internals.mark_read(self)

    def operands(self) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        self.mark_read()
        mantissa, handle = tf.convert_to_tensor(self.mantissa.value), self._gradient_handle()
        exponent = tf.convert_to_tensor(self.exponent.value)
        return mantissa if handle is None else handle, mantissa, exponent

    def plain_value(self) -> tf.Tensor:
        source, *parts = self.operands()
        return derivatives.passing(self.format.decode(*parts), source)

    def store(self, value: Any) -> tf.Tensor:
        mantissa, exponent = split(tf.cast(value, tf.float32), self.format, self.layout)
        self.mantissa.assign(mantissa)
        self.exponent.assign(exponent)
        return self.format.decode(mantissa, exponent)


def _setting(name: str) -> Any:
    return property(
        lambda self: getattr(self.weight, name),
        lambda self, value: setattr(self.weight, name, value),
    )


@_internals.register_dispatchable_type
class Mantissa(_internals.RestoresAnyDtype):
    """The integer variable behind an `IntegerWeight`. Its gradient is the weight's, in float32.

    `numpy`, `value` and `assign` deal in the integers. In arithmetic it stands for the weight.
    """

    weight: IntegerWeight
    trainable, constraint = _setting("trainable"), _setting("constraint")

    @property
    def regularizer(self) -> Any:
        return None if self.weight.regularizer is None else _Regularizer(self.weight)

    @regularizer.setter
    def regularizer(self, value: Any) -> None:
        self.weight.regularizer = value.own if isinstance(value, _Regularizer) else value

    @property
    def overwrite_with_gradient(self) -> bool:
        # The first thing a stock optimizer asks of a variable that it is about to update. It would
        # go on to cast its learning rate to int8.
        optimizer = _internals.applying_optimizer()
        if optimizer is None or isinstance(
            optimizer, _internals.OptimizerAccess | keras.optimizers.LossScaleOptimizer
        ):
            return False
        raise ValueError(
            f"`optimizer` {type(optimizer).__name__} cannot update the integer variable "
            f"{self.path!r}. Use tf_lowprec.LazySGD or tf_lowprec.LazyAdam, or convert the "
            f"model with engine='simulated'."
        )

    def __tf_tensor__(self, dtype: Any = None, name: Any = None) -> tf.Tensor:
        if dtype is not None and not tf.as_dtype(dtype).is_floating:
            _refuse_cast(self, dtype)
        return tf.convert_to_tensor(self.weight, dtype, name=name)

    def checked(self, value: Any) -> tf.Tensor:
        """Returns `value` as a tensor, after refusing anything but mantissas of this format."""
        value = tf.convert_to_tensor(value.value if isinstance(value, Mantissa) else value)
        format, fits = self.weight.format, value.dtype.is_integer
        if fits and tf.executing_eagerly():
            values = value.numpy()
            fits = max(int(values.max(initial=0)), -int(values.min(initial=0))) <= format.limit
        if not fits:
            raise ValueError(
                f"{self.path!r} holds {format} mantissas, and these {value.dtype.name} values are "
                f"not such mantissas. Load weights into a model of the same precision and engine, "
                f"or assign floats to {_USE_THE_VIEW}. To average models, average the lists of "
                f"`tf_lowprec.dequantize_model(model).get_weights()`, and pass the result to "
                f"`set_weights`."
            )
        return value

    def assign(self, value: Any) -> Any:
        return super().assign(self.checked(value))

    def assign_add(self, value: Any) -> Any:
        return self.assign(keras.ops.add(self.value, value))

    def assign_sub(self, value: Any) -> Any:
        return self.assign(keras.ops.subtract(self.value, value))

    def restore(self, value: tf.Tensor) -> None:
        (self.weight.store if value.dtype.is_floating else self.assign)(value)


def _on_the_weights(name: str) -> Callable[..., Any]:
    def operator(*operands: Any) -> Any:
        first, *others = (x.weight if isinstance(x, Mantissa) else x for x in operands)
        return getattr(first, name)(*others)

    return operator


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul"):
    setattr(Mantissa, f"__r{_name}__", _on_the_weights(f"__r{_name}__"))
    setattr(Mantissa, f"__{_name}__", _on_the_weights(f"__{_name}__"))
for _name in ("neg", "pos", "abs", "round", "float", "getitem", "lt", "le", "gt", "ge"):
    setattr(Mantissa, f"__{_name}__", _on_the_weights(f"__{_name}__"))


@tf.experimental.dispatch_for_api(tf.cast, {"x": Mantissa})
def _refuse_cast(x: Any, dtype: Any, name: Any = None) -> tf.Tensor:
    """Keras's ops cast by the variable's dtype, which would cut the weight down to integers."""
    raise TypeError(
        f"{x.path!r} holds integer mantissas, and this operation could mean those or the weight. "
        f"For the weight, use {_USE_THE_VIEW}. For the mantissas, use `variable.value`."
    )


class _Regularizer:
    """A weight's regularizer, for when Keras hands it the mantissas."""

    def __init__(self, weight: IntegerWeight) -> None:
        self._weight, self.own = weight, weight.regularizer

    def __call__(self, x: Any) -> Any:
        weight = x.weight if isinstance(x, Mantissa) else self._weight
        return self.own(x if keras.backend.is_float_dtype(x.dtype) else weight.stored())

    def __eq__(self, other: object) -> bool:
        return self.own == other

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("own"), name)


def weight_of(variable: Any) -> Weight | None:
    """The claimed weight that a Keras or TensorFlow variable is, or stores."""
    if isinstance(variable, Weight):
        return variable
    link = getattr(_internals.raw(variable), "tf_lowprec_weight", None)
    return link and link()
