"""A float variable that stores nothing, for the optimizer inside `Lazy` to update."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, Self

import keras
import tensorflow as tf

from tf_lowprec.backend.updates import Gradient, State
from tf_lowprec.optimizers import gradients
from tf_lowprec.optimizers.state import constraint_of
from tf_lowprec.updates import replicas
from tf_lowprec.updates.equations import exact_weight
from tf_lowprec.updates.lazy import is_pruned
from tf_lowprec.weights.proxy import Proxy


class StandIn(Proxy):
    """Reads as a variable's `theta - acc`, and turns each write into a lazy update.

    Keras gives `build` its own variables, and `update_step` those of TensorFlow. This has what
    optimizers use of both.

    Args:
        variable: The variable, whose name, shape and constraint it takes.
        key: What optimizers know the variable by.
        state: Gives the variable's weight and accumulator.
        lower: Takes a decrement and whether to apply it. Returns whether it has been applied.
    """

    trainable = True

    def __init__(
        self,
        variable: keras.Variable,
        key: Any,
        state: Callable[[], State],
        lower: Callable[..., Any],
    ) -> None:
        super().__init__(variable, key, gradients.float_dtype(variable))
        self._variable, self._state, self._lower_if = variable, state, lower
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
            value = exact_weight(replicas.first(self._state()), tf.convert_to_tensor(gradient))
            return tf.cast(value, self.dtype)

    @property
    def constraint(self) -> Callable[[Any], tf.Tensor] | None:
        own = constraint_of(self._variable)
        return None if own is None else lambda x: own(tf.convert_to_tensor(x))

    def read_value(self) -> tf.Tensor:
        return self._exact(self._gradient)

    value = property(read_value)

    def _set(self, value: tf.Tensor) -> None:
        # A pruned weight reads as zero whatever its accumulator holds, and zero leaves it alone.
        stays = is_pruned(self.read_value(), value)
        self._lower(tf.where(stays, tf.zeros_like(value), self._exact(1.0) - value))

    def _lower(self, decrement: Gradient) -> None:
        self.note(self._lower_if(decrement, self._is_finite))

    def scatter_sub(self, delta: tf.IndexedSlices, *_: Any, **__: Any) -> Self:
        return super().scatter_sub(gradients.checked(delta, self))
