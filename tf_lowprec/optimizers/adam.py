"""Adam with the lazy update."""

from collections.abc import Sequence
from typing import Any, Self, cast

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec import _versioning
from tf_lowprec.compat import adam as stock
from tf_lowprec.formats.base import Encoded, Format
from tf_lowprec.formats.byte_float import ByteFloat
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.precision import FormatLike
from tf_lowprec.optimizers.base import LazyOptimizer
from tf_lowprec.optimizers.hyperparameters import as_number, checked
from tf_lowprec.optimizers.state import layout_of
from tf_lowprec.updates import replicas
from tf_lowprec.updates.equations import ByteSlot, Equations, Scalar, Slot


def _adam(g: tf.Tensor, coefficients: list[tf.Tensor], mean: Slot, *roots: Slot) -> tf.Tensor:
    """Computes Adam's decrement. AMSGrad has a second root, which holds the largest so far."""
    (alpha, first, second, epsilon), root, v = coefficients, roots[-1], tf.square(roots[0].value)
    m = mean.store(mean.value + (g - mean.value) * first)
    # The second moment spans twice the bits of the gradient and would underflow, so its root is
    # stored. A root that still rounds to zero counts as one step.
    roots[0].store(tf.sqrt(v + (tf.square(g) - v) * second))
    if len(roots) > 1:
        root.store(tf.maximum(root.value, roots[0].value))
    return alpha * m / (tf.maximum(root.value, root.resolution) + epsilon)


def _compact(
    g: tf.Tensor, coefficients: list[tf.Tensor], direction: ByteSlot, *roots: ByteSlot
) -> tf.Tensor:
    """Computes the same decrement from slots of one byte, before they are rounded.

    The first moment is stored as `m / (root + epsilon)`. That ratio has the same small range for
    every weight, whatever the size of its gradient.
    """
    (alpha, first, second, epsilon), v = coefficients, tf.square(roots[0].value)
    mean = direction.value * (roots[0].value + epsilon)
    m, root = mean + (g - mean) * first, tf.sqrt(v + (tf.square(g) - v) * second)
    direction.store(m / (root + epsilon))
    roots[0].store(root)
    if len(roots) > 1:
        root = tf.maximum(roots[1].value, root)
        roots[1].store(root)
    return alpha * (m / (root + epsilon))


_ADAM = Equations(_adam, ("momentum", "root_velocity"), kernel="adam")
_AMSGRAD = Equations(_adam, (*_ADAM.slots, "root_velocity_hat"), kernel="amsgrad")
_BYTES = ByteFloat(3, 4), ByteFloat(5, 3), ByteFloat(5, 3)
_COMPACT = Equations(_compact, ("direction", "root_velocity"), "compact_adam", _BYTES[:2])
_COMPACT_AMSGRAD = Equations(
    _compact, (*_COMPACT.slots, "root_velocity_hat"), "compact_amsgrad", _BYTES
)
# This is the root of the least float32. A smaller epsilon could leave the direction without bound.
_LEAST_EPSILON = 2.0**-63


@keras.saving.register_keras_serializable("tf_lowprec")
class LazyAdam(LazyOptimizer):
    """Keras's Adam for weights that stay on their grid. `weight_decay` makes it AdamW.

        m += (g - m) * (1 - beta_1)
        v += (g * g - v) * (1 - beta_2)
        u = learning_rate * sqrt(1 - beta_2**t) / (1 - beta_1**t) * m / (sqrt(v) + epsilon)

    `u` goes through the lazy update. The slots hold `m` and `sqrt(v)`.

    >>> model = keras.Sequential([keras.Input((4,)), keras.layers.Dense(3, name="head")])
    >>> model = lp.quantize_model(model, lp.Precision())
    >>> model.compile(lp.LazyAdam(0.001, weight_decay=0.01), "mse")
    >>> model.optimizer.build(model.trainable_variables)
    >>> [v.dtype for v in model.optimizer.variables if v.ndim == 2]
    ['int16', 'int16', 'int16']

    Args:
        learning_rate: A float, a schedule or a callable.
        beta_1: The decay of the first moment.
        beta_2: The decay of the second moment.
        epsilon: Added to the denominator.
        amsgrad: Whether to divide by the largest second moment so far.
        state_bits: The format of both moments.
        accumulator_bits: As in `LazySGD`.
        lazy: As in `LazySGD`.
        weight_bits: As in `LazySGD`.
        sparse_updates: As in `LazySGD`.
        **kwargs: Any argument of `keras.optimizers.Optimizer`.
    """

    _hyperparameters = ("beta_1", "beta_2", "epsilon")
    _is_compact = False

    def __init__(
        self,
        learning_rate: Any = 0.001,
        beta_1: Any = 0.9,
        beta_2: Any = 0.999,
        epsilon: Any = 1e-7,
        *,
        amsgrad: bool = False,
        state_bits: FormatLike = 16,
        accumulator_bits: int = 16,
        lazy: bool = True,
        weight_bits: FormatLike = None,
        sparse_updates: bool = False,
        **kwargs: Any,
    ) -> None:
        widths = state_bits, accumulator_bits, weight_bits
        super().__init__(learning_rate, *widths, lazy, sparse_updates, **kwargs)
        self.beta_1 = checked("beta_1", beta_1, below=1)
        self.beta_2 = checked("beta_2", beta_2, below=1)
        self.epsilon = checked("epsilon", epsilon)
        self.amsgrad = bool(amsgrad)

    @classmethod
    def compact(cls, learning_rate: Any = 0.001, **kwargs: Any) -> Self:
        """Makes an Adam that keeps one byte each for the accumulator and the two moments.

        With int8 weights that is four bytes a parameter. The moments are one-byte floats, and all
        three are rounded so that they are right on average. So are 16-bit weights themselves, which
        need no accumulator, and take four bytes too.

        >>> optimizer = lp.LazyAdam.compact(5e-5, weight_decay=0.01)

        Args:
            learning_rate: A float, a schedule or a callable.
            **kwargs: Any other argument of `LazyAdam`, but for `state_bits` and `accumulator_bits`.
        """
        for name in sorted(kwargs.keys() & {"state_bits", "accumulator_bits"}):
            raise ValueError(
                f"`{name}` must be left out, because `LazyAdam.compact` keeps one byte for each "
                f"slot. For other widths use `LazyAdam(...)`. Received: {name}={kwargs[name]!r}"
            )
        optimizer = cls(learning_rate, state_bits=8, accumulator_bits=8, **kwargs)
        optimizer._is_compact = True
        return optimizer

    @property
    def _is_unbiased(self) -> bool:  # type: ignore[override]
        return self._is_compact

    def _needs_accumulator(self, weights: Format | None) -> bool:
        # Two bytes of a weight are as fine as one beside a byte of accumulator.
        is_wide = isinstance(weights, DynamicFixedPoint) and weights.bits >= 16
        return not (self._is_compact and is_wide and cast(Any, weights).rounding == "nearest")

    def _equations(self, weights: Format | None) -> Equations:
        if self._is_compact and weights is not None:
            return _COMPACT_AMSGRAD if self.amsgrad else _COMPACT
        return _AMSGRAD if self.amsgrad else _ADAM

    def _coefficients(self, rate: tf.Tensor, given: dict[str, Scalar]) -> list[Scalar]:
        (beta_1, beta_2, epsilon), t = given.values(), tf.cast(self.iterations + 1, rate.dtype)
        if self._is_compact:
            epsilon = tf.maximum(tf.convert_to_tensor(epsilon, rate.dtype), _LEAST_EPSILON)
        return [rate * tf.sqrt(1 - beta_2**t) / (1 - beta_1**t), 1 - beta_1, 1 - beta_2, epsilon]

    # Taking over from Keras's Adam.

    def build(self, variables: Sequence[keras.Variable]) -> None:
        if not self.built:
            super().build(variables)
            self._accept(stock.in_checkpoints(len(variables), self.amsgrad, self._encode))

    def load_own_variables(self, store: Any) -> None:
        shapes = [variable.shape for variable in self._known_variables()]
        if not (moments := stock.moments_in(store, shapes, self.amsgrad) if shapes else None):
            return super().load_own_variables(store)
        self._take_moments(store["0"][()], moments)
        if len(store.keys()) == 2 + sum(map(len, moments)) and self._has_rate_variable():
            self.learning_rate = store["1"][()]

    def _take_moments(self, steps: Any, moments: Sequence[Sequence[Any]]) -> None:
        """Goes on from the count of steps and the float moments of Keras's Adam."""
        self._step_counter().assign(steps)
        for index, own in enumerate(moments):
            self._encode(index, *(None if x is None else np.asarray(x) for x in own))

    def _encode(self, index: int, mean: Any, *squares: Any) -> None:
        """Stores one variable's float moments in its slots."""
        if mean is None:  # Such a variable is overwritten with its gradient.
            return
        variable, roots = self._known_variables()[index], list(map(tf.sqrt, squares))
        self._fit_slots([variable])
        equations = self._equations(format := self._format_of(variable))
        if equations.byte_floats:
            mean = mean / (roots[0] + max(as_number(self.epsilon), _LEAST_EPSILON))
        formats, slots = self._slot_formats(format), self._state(variable).slots
        for name, value in zip(equations.slots, [tf.constant(mean), *roots], strict=True):
            if isinstance(own := formats[name], ByteFloat):
                parts = own.split(value, tf.constant(0.5), own.exponent(value))
            else:
                parts = own.split(value, layout=layout_of(variable)) if own else Encoded(value)
            for stored, part in zip(slots[name], parts, strict=True):
                if stored is not None:
                    replicas.assign(stored, part)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "amsgrad": self.amsgrad, "compact": self._is_compact}

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        _versioning.check_entries(config, cls.__name__, {"compact": bool})
        others = {name: value for name, value in config.items() if name != "compact"}
        optimizer = super().from_config(others, custom_objects)
        optimizer._is_compact = config.get("compact", False)
        return optimizer
