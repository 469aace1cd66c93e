"""A float variable that stores nothing, for a Keras optimizer to update."""

from collections.abc import Callable
from typing import Any, Protocol, Self

import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.optimizers import gradients
from tf_lowprec.optimizers.state import constraint_of


class Keeper(Protocol):
    """Holds the value behind a stand-in."""

    def read(self) -> tf.Tensor: ...
    def lower(self, change: tf.Tensor | tf.IndexedSlices) -> None: ...
    def write(self, value: tf.Tensor) -> None: ...


class StandIn(_internals.OptimizerKey):
    """Has a variable's name, shape and constraint, and leaves reads and writes to a `Keeper`.

    Keras gives `build` its own variables, and `update_step` those of TensorFlow. This has what
    optimizers use of both.
    """

    __array_priority__ = 100  # With this, NumPy leaves `array * stand_in` to the stand-in.
    trainable = True

    def __init__(self, variable: Any, key: Any, keeper: Keeper) -> None:
        super().__init__(key)
        self._variable, self._keeper = variable, keeper
        self.name, self.path = variable.name, getattr(variable, "path", variable.name)
        self.shape, self.ndim = tf.TensorShape(variable.shape), len(variable.shape)
        self.dtype = _internals.DTypeName(gradients.float_dtype(variable))
        self.overwrite_with_gradient = getattr(variable, "overwrite_with_gradient", False)

    def __repr__(self) -> str:
        return f"<float stand-in for {self.path!r}>"

    @property
    def constraint(self) -> Callable[[Any], tf.Tensor] | None:
        own = constraint_of(self._variable)
        return None if own is None else lambda x: own(tf.convert_to_tensor(x))

    def __tf_tensor__(self, dtype: Any = None, name: Any = None) -> tf.Tensor:
        return tf.convert_to_tensor(self.read_value(), dtype, name=name)

    def read_value(self) -> tf.Tensor:
        return self._keeper.read()

    value = property(read_value)

    def numpy(self) -> Any:
        return self.read_value().numpy()

    def sparse_read(self, indices: Any, name: Any = None) -> tf.Tensor:
        return tf.gather(self.read_value(), indices)

    def _tensor(self, value: Any) -> tf.Tensor:
        return tf.ensure_shape(tf.convert_to_tensor(value, tf.as_dtype(self.dtype)), self.shape)

    def assign(self, value: Any, *_: Any, **__: Any) -> Self:
        self._keeper.write(self._tensor(value))
        return self

    def assign_sub(self, delta: Any, *_: Any, **__: Any) -> Self:
        self._keeper.lower(self._tensor(delta))
        return self

    def assign_add(self, delta: Any, *_: Any, **__: Any) -> Self:
        return self.assign_sub(-self._tensor(delta))

    def scatter_sub(self, delta: tf.IndexedSlices, *_: Any, **__: Any) -> Self:
        self._keeper.lower(delta)
        return self

    def scatter_add(self, delta: tf.IndexedSlices, *_: Any, **__: Any) -> Self:
        return self.scatter_sub(-delta)

    def scatter_update(self, rows: tf.IndexedSlices, *_: Any, **__: Any) -> Self:
        return self.assign(tf.tensor_scatter_nd_update(self, rows.indices[..., None], rows.values))


def _on_the_value(name: str) -> Callable[..., Any]:
    return lambda self, *others: getattr(self.read_value(), name)(*others)


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul"):
    setattr(StandIn, f"__r{_name}__", _on_the_value(f"__r{_name}__"))
    setattr(StandIn, f"__{_name}__", _on_the_value(f"__{_name}__"))
for _name in ("neg", "abs", "getitem", "lt", "le", "gt", "ge", "eq", "ne"):
    setattr(StandIn, f"__{_name}__", _on_the_value(f"__{_name}__"))
