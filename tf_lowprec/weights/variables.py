"""Variables that know their format.

A layer keeps its own variable objects; they change class. So every reference to a weight, wherever
the user's code holds it, leads to the `Weight`, which owns all of its settings. On the integer
engine the layer lists a `Mantissa` in its place, which has none of its own.
"""

from collections.abc import Callable
from typing import Any, Protocol, cast

import keras
import tensorflow as tf

from tf_lowprec import _internals, backend, derivatives
from tf_lowprec.formats.base import Encoded, Format
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.layout import Layout
from tf_lowprec.formats.precision import Precision
from tf_lowprec.rounding import on_grid
from tf_lowprec.weights import weight_scope
from tf_lowprec.weights.lost_writes import LostWrites
from tf_lowprec.weights.remainders import Remainder, remainder_of

_USE_THE_VIEW = "the layer's own float attribute, such as `layer.kernel`"


class Owner(Protocol):
    """What a weight can ask of the layer that has claimed it. `LayerQuantizer` explains each."""

    layer: keras.Layer
    precision: Precision
    probe: Any

    @property
    def weight_format(self) -> Format | None: ...
    @property
    def former_weight_format(self) -> Format | None: ...
    @property
    def seed(self) -> keras.Variable | None: ...


class Weight(keras.Variable):
    """A float32 variable that a converted layer has claimed.

    Attributes:
        remainder: What conversion rounded off, until an optimizer takes it or the weight is set.
    """

    owner: Owner
    layout: Layout
    remainder: Remainder | None = None
    _lost_writes: LostWrites

    @classmethod
    def claim(cls, variable: keras.Variable, owner: Owner, layout: Layout) -> "Weight":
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

    def operands(self) -> tuple[tf.Tensor, Encoded]:
        """Returns the tensor that takes this weight's gradient, and the weight's mantissas."""
        value = self.stored()
        return value, self._split(value)

    def _split(self, value: tf.Tensor) -> Encoded:
        return backend.current().split(cast(Format, self.format), value, self.layout)

    def keep_remainder(self, floats: tf.Tensor) -> None:
        """Notes where the floats lay that a trainable kernel of up to 8 bits was rounded from."""
        format = self.format
        is_coarse = isinstance(format, DynamicFixedPoint) and format.bits <= 8
        if is_coarse and self.trainable and self.ndim > 1:
            self.remainder = remainder_of(floats, self._split(floats))

    def store(self, value: Any) -> Any:
        """Writes a value that comes from a file or is on the grid already. Returns what is held."""
        self.remainder = None
        return super().assign(value)

    def assign(self, value: Any) -> Any:
        """Writes a value, and warns if rounding keeps dropping such writes.

        A float variable holds the value as it is, unless a converted layer's call writes it.
        """
        scope = weight_scope.active()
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
        mantissa, exponent = self._split(tf.convert_to_tensor(_internals.raw(self)))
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
        except (AttributeError, ValueError):  # Stateless or cross-replica calls have none.
            return None

    def mark_read(self) -> None:
        # `tf.recompute_grad` differentiates by each variable that it hears of. It is told of this
        # float view, because an integer tensor has no gradient.
        if self._gradient_handle() is not None:
            _internals.mark_read(self)

    def operands(self) -> tuple[tf.Tensor, Encoded]:
        self.mark_read()
        mantissa, handle = tf.convert_to_tensor(self.mantissa.value), self._gradient_handle()
        exponent = tf.convert_to_tensor(self.exponent.value)
        return mantissa if handle is None else handle, Encoded(mantissa, exponent)

    def plain_value(self) -> tf.Tensor:
        source, parts = self.operands()
        return derivatives.with_gradient_to(self.format.decode(*parts), source)

    def store(self, value: Any) -> tf.Tensor:
        mantissa, exponent = self._split(tf.cast(value, tf.float32))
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
        # A stock optimizer reads this just before it updates a variable, so here it can be refused.
        # It would otherwise go on to cast its learning rate to int8.
        optimizer = _internals.applying_optimizer()
        if optimizer is None or isinstance(
            optimizer, _internals.OptimizerAccess | keras.optimizers.LossScaleOptimizer
        ):
            return False
        raise ValueError(
            f"`optimizer` {type(optimizer).__name__} cannot update the integer variable "
            f"{self.path!r}. Wrap it, as in `tf_lowprec.Lazy({type(optimizer).__name__}(...))`. "
            f"Or use tf_lowprec.LazySGD or tf_lowprec.LazyAdam, which keep less state, or convert "
            f"the model with engine='simulated'."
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
        value, self.weight.remainder = self.checked(value), None
        return super().assign(value)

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
    """Refuses to cast mantissas. Keras's ops cast by dtype, which would truncate the weight."""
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
    """Returns the claimed weight that a Keras or TensorFlow variable is, or stores."""
    if isinstance(variable, Weight):
        return variable
    link = getattr(_internals.raw(variable), "tf_lowprec_weight", None)
    return link and link()
