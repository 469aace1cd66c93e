"""SGD with the lazy update."""

import dataclasses
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec.formats.precision import FormatLike
from tf_lowprec.optimizers.base import LazyOptimizer
from tf_lowprec.optimizers.hyperparameters import checked, is_variable
from tf_lowprec.optimizers.step import Scalar, Store


@dataclasses.dataclass(frozen=True)
class _SGD:
    has_momentum: bool
    nesterov: bool

    @property
    def slots(self) -> tuple[str, ...]:
        return ("momentum",) if self.has_momentum else ()

    @property
    def number(self) -> int:
        return 1 + self.nesterov if self.has_momentum else 0

    def coefficients(
        self, learning_rate: tf.Tensor, iteration: tf.Tensor, momentum: Scalar
    ) -> tuple[Scalar, ...]:
        return learning_rate, momentum, 0.0, 0.0

    def decrement(
        self,
        gradient: tf.Tensor,
        slots: dict[str, tf.Tensor],
        store: Store,
        learning_rate: tf.Tensor,
        iteration: tf.Tensor,
        momentum: Scalar,
    ) -> tf.Tensor:
        descent = learning_rate * gradient
        if not self.has_momentum:
            return descent
        m = store("momentum", momentum * slots["momentum"] - descent).value
        return descent - momentum * m if self.nesterov else -m


@keras.saving.register_keras_serializable("tf_lowprec")
class LazySGD(LazyOptimizer):
    """Keras's SGD for weights that stay on their grid, with no float copy of them.

        m = momentum * m - learning_rate * g
        u = -m                  # Nesterov: learning_rate * g - momentum * m

    `u` goes through the lazy update. Each variable's format comes from its wrapper.

    >>> w = keras.Variable([1.0])
    >>> optimizer = LazySGD(2.0**-10, weight_bits=8)  # A sixteenth of a weight step.
    >>> for _ in range(64):
    ...     optimizer.apply([tf.constant([-1.0])], [w])
    >>> w.numpy().tolist()
    [1.0625]

    Args:
        learning_rate: A float, a schedule or a callable.
        momentum: From 0 to 1.
        nesterov: Whether to use Nesterov momentum.
        state_bits: The format of the momentum.
        accumulator_bits: The width of the accumulator of fixed-point weights.
        lazy: `False` drops the accumulator, and with it every update below half a step.
        weight_bits: The format of variables that no wrapper claims. `None` gives them the ordinary
            float update and float state.
        **kwargs: Any argument of `keras.optimizers.Optimizer`, such as `weight_decay`.
    """

    _hyperparameters = ("momentum",)

    def __init__(
        self,
        learning_rate: Any = 0.01,
        momentum: Any = 0.0,
        nesterov: bool = False,
        *,
        state_bits: FormatLike = 8,
        accumulator_bits: int = 16,
        lazy: bool = True,
        weight_bits: FormatLike = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            learning_rate,
            state_bits=state_bits,
            accumulator_bits=accumulator_bits,
            lazy=lazy,
            weight_bits=weight_bits,
            **kwargs,
        )
        self.momentum = checked("momentum", momentum, up_to=1)
        self.nesterov = bool(nesterov)

    def _rule(self) -> _SGD:
        return _SGD(is_variable(self.momentum) or bool(self.momentum), self.nesterov)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "nesterov": self.nesterov}
