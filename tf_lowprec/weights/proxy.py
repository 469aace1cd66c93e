"""What stands in for a `tf.Variable` where a weight has no float storage."""

from collections.abc import Callable
from typing import Any, Self

import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend.sparse import Rows
from tf_lowprec.backend.updates import Gradient


class Proxy(_internals.OptimizerKey):
    """Has what Keras's optimizers and callbacks use of a variable, and stores nothing.

    A subclass says what it reads as, and what a write does.
    """

    __array_priority__ = 100  # With this, NumPy leaves `array * proxy` to the proxy.

    def __init__(self, like: Any, key: Any, dtype: str) -> None:
        super().__init__(key)
        self.name, self.path = like.name, getattr(like, "path", like.name)
        self.shape, self.ndim = tf.TensorShape(like.shape), len(like.shape)
        self.dtype = _internals.DTypeName(dtype)

    def read_value(self) -> tf.Tensor:
        raise NotImplementedError

    def _set(self, value: tf.Tensor) -> None:
        raise NotImplementedError

    def _lower(self, decrement: Gradient) -> None:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"<float stand-in for {self.path!r}>"

    def __tf_tensor__(self, dtype: Any = None, name: Any = None) -> tf.Tensor:
        return tf.convert_to_tensor(self.read_value(), dtype, name=name)

    def __array__(self, *args: Any, **kwargs: Any) -> Any:
        return self.read_value().__array__(*args, **kwargs)

    def numpy(self) -> Any:
        return self.read_value().numpy()

    def sparse_read(self, indices: Any, name: Any = None) -> tf.Tensor:
        return tf.gather(self.read_value(), indices)

    def _tensor(self, value: Any) -> tf.Tensor:
        value = tf.convert_to_tensor(value, tf.as_dtype(self.dtype))
        if not self.shape.is_compatible_with(value.shape):
            raise ValueError(
                f"{self.path!r} has the shape {self.shape}, and the value for it has the shape "
                f"{value.shape}."
            )
        return tf.ensure_shape(value, self.shape)

    def assign(self, value: Any, *_: Any, **__: Any) -> Self:
        self._set(self._tensor(value))
        return self

    def assign_sub(self, delta: Any, *_: Any, **__: Any) -> Self:
        self._lower(self._tensor(delta))
        return self

    def assign_add(self, delta: Any, *_: Any, **__: Any) -> Self:
        return self.assign_sub(-self._tensor(delta))

    def scatter_sub(self, delta: tf.IndexedSlices, *_: Any, **__: Any) -> Self:
        self._lower(Rows.summed(delta.indices, tf.cast(delta.values, self.dtype), self.shape))
        return self

    def scatter_add(self, delta: tf.IndexedSlices, *_: Any, **__: Any) -> Self:
        return self.scatter_sub(-delta)

    def scatter_update(self, rows: tf.IndexedSlices, *_: Any, **__: Any) -> Self:
        return self.assign(tf.tensor_scatter_nd_update(self, rows.indices[..., None], rows.values))


def _on_the_value(name: str) -> Callable[..., Any]:
    return lambda self, *others: getattr(self.read_value(), name)(*others)


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul"):
    setattr(Proxy, f"__r{_name}__", _on_the_value(f"__r{_name}__"))
    setattr(Proxy, f"__{_name}__", _on_the_value(f"__{_name}__"))
for _name in ("neg", "abs", "float", "int", "getitem", "lt", "le", "gt", "ge", "eq", "ne"):
    setattr(Proxy, f"__{_name}__", _on_the_value(f"__{_name}__"))
