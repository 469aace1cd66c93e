"""A float variable that stores nothing, for a Keras optimizer to update."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, Self

import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend.updates import State
from tf_lowprec.optimizers import gradients, replicas
from tf_lowprec.optimizers.lazy import is_pruned
from tf_lowprec.optimizers.state import constraint_of
from tf_lowprec.optimizers.update import exact_weight


class StandIn(_internals.OptimizerKey):
    """Reads as a variable's `theta - acc`, and turns each write into a lazy update.

    Keras gives `build` its own variables, and `update_step` those of TensorFlow. This has what
    optimizers use of both.

    Args:
        variable: The variable, whose name, shape and constraint it takes.
        key: What optimizers know the variable by.
        state: The variable's weight and accumulator.
        lower: Takes a decrement and whether to apply it. Returns whether it has been applied.
    """

    __array_priority__ = 100  # With this, NumPy leaves `array * stand_in` to the stand-in.
    trainable = True

    def __init__(self, variable: Any, key: Any, state: State, lower: Callable[..., Any]) -> None:
        super().__init__(key)
        self._variable, self._state, self._lower = variable, state, lower
        self.name, self.path = variable.name, getattr(variable, "path", variable.name)
        self.shape, self.ndim = tf.TensorShape(variable.shape), len(variable.shape)
        self.dtype = _internals.DTypeName(gradients.float_dtype(variable))
        self.overwrite_with_gradient = getattr(variable, "overwrite_with_gradient", False)
        self._gradient: Any = 0.0
        self._is_finite: Any = True
        # Each stand-in has its own flag. Writes to a shared one would run in the order of the
        # variables, and hold every gradient until the first layer's had arrived.
        with tf.init_scope():
            self._has_skipped = tf.Variable(0.0, trainable=False)

    @contextlib.contextmanager
    def stepping(self, gradient: Any) -> Iterator[None]:
        """Surrounds a step, in which a gradient that is not finite stops every write."""
        replicas.assign(self._has_skipped, 0.0)
        if gradient is not None:
            self._gradient, self._is_finite = gradient, gradients.is_finite(gradient)
        try:
            yield
        finally:
            self._gradient, self._is_finite = 0.0, True

    def note(self, finite: Any) -> None:
        """Takes note of whether a part of the step was finite."""
        flag = tf.maximum(replicas.first(self._has_skipped), 1 - tf.cast(finite, tf.float32))
        replicas.assign(self._has_skipped, flag)

    def was_finite(self) -> tf.Tensor:
        return replicas.first(self._has_skipped) == 0

    def _exact(self, gradient: Any) -> tf.Tensor:
        # This waits for the gradient, or else all weights could be held in float at once.
        with tf.control_dependencies([self._is_finite] if tf.is_tensor(self._is_finite) else []):
            value = exact_weight(self._state, tf.convert_to_tensor(gradient))
            return tf.cast(value, self.dtype)

    def __repr__(self) -> str:
        return f"<float stand-in for {self.path!r}>"

    @property
    def constraint(self) -> Callable[[Any], tf.Tensor] | None:
        own = constraint_of(self._variable)
        return None if own is None else lambda x: own(tf.convert_to_tensor(x))

    def __tf_tensor__(self, dtype: Any = None, name: Any = None) -> tf.Tensor:
        return tf.convert_to_tensor(self.read_value(), dtype, name=name)

    def read_value(self) -> tf.Tensor:
        return self._exact(self._gradient)

    value = property(read_value)

    def numpy(self) -> Any:
        return self.read_value().numpy()

    def sparse_read(self, indices: Any, name: Any = None) -> tf.Tensor:
        return tf.gather(self.read_value(), indices)

    def _tensor(self, value: Any) -> tf.Tensor:
        return tf.ensure_shape(tf.convert_to_tensor(value, tf.as_dtype(self.dtype)), self.shape)

    def assign(self, value: Any, *_: Any, **__: Any) -> Self:
        # A pruned weight reads as zero whatever its accumulator holds, and zero leaves it alone.
        value = self._tensor(value)
        stays = is_pruned(self.read_value(), value)
        return self.assign_sub(tf.where(stays, tf.zeros_like(value), self._exact(1.0) - value))

    def assign_sub(self, delta: Any, *_: Any, **__: Any) -> Self:
        self.note(self._lower(self._tensor(delta), self._is_finite))
        return self

    def assign_add(self, delta: Any, *_: Any, **__: Any) -> Self:
        return self.assign_sub(-self._tensor(delta))

    def scatter_sub(self, delta: tf.IndexedSlices, *_: Any, **__: Any) -> Self:
        self.note(
            self._lower(gradients.summed(gradients.checked(delta, self), self), self._is_finite)
        )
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
