"""Adam with the lazy update."""

import dataclasses
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec.formats.precision import FormatLike
from tf_lowprec.optimizers.base import LazyOptimizer
from tf_lowprec.optimizers.hyperparameters import checked
from tf_lowprec.optimizers.step import Scalar, Store


@dataclasses.dataclass(frozen=True)
class _Adam:
    amsgrad: bool

    @property
    def slots(self) -> tuple[str, ...]:
        return ("momentum", "root_velocity") + (("root_velocity_hat",) if self.amsgrad else ())

    @property
    def number(self) -> int:
        return 3 + self.amsgrad

    def coefficients(
        self,
        learning_rate: tf.Tensor,
        iteration: tf.Tensor,
        beta_1: Scalar,
        beta_2: Scalar,
        epsilon: Scalar,
    ) -> tuple[Scalar, ...]:
        return _alpha(learning_rate, iteration, beta_1, beta_2), 1 - beta_1, 1 - beta_2, epsilon

    def decrement(
        self,
        gradient: tf.Tensor,
        slots: dict[str, tf.Tensor],
        store: Store,
        learning_rate: tf.Tensor,
        iteration: tf.Tensor,
        beta_1: Scalar,
        beta_2: Scalar,
        epsilon: Scalar,
    ) -> tf.Tensor:
        m, v = slots["momentum"], tf.square(slots["root_velocity"])
        m = store("momentum", m + (gradient - m) * (1 - beta_1)).value
        # The second moment spans twice the bits of the gradient and would underflow, so its root
        # is stored. A root that still rounds to zero counts as one step.
        root = store("root_velocity", tf.sqrt(v + (tf.square(gradient) - v) * (1 - beta_2)))
        if self.amsgrad:
            root = store("root_velocity_hat", tf.maximum(slots["root_velocity_hat"], root.value))
        alpha = _alpha(learning_rate, iteration, beta_1, beta_2)
        return alpha * m / (tf.maximum(root.value, root.resolution) + epsilon)


def _alpha(rate: tf.Tensor, iteration: tf.Tensor, beta_1: Scalar, beta_2: Scalar) -> tf.Tensor:
    t = tf.cast(iteration + 1, rate.dtype)
    return rate * tf.sqrt(1 - beta_2**t) / (1 - beta_1**t)


@keras.saving.register_keras_serializable("tf_lowprec")
class LazyAdam(LazyOptimizer):
    """Keras's Adam for weights that stay on their grid. `weight_decay` makes it AdamW.

        m += (g - m) * (1 - beta_1)
        v += (g * g - v) * (1 - beta_2)
        u = learning_rate * sqrt(1 - beta_2**t) / (1 - beta_1**t) * m / (sqrt(v) + epsilon)

    `u` goes through the lazy update. The slots hold `m` and `sqrt(v)`.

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
        **kwargs: Any argument of `keras.optimizers.Optimizer`.
    """

    _hyperparameters = ("beta_1", "beta_2", "epsilon")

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
        self.beta_1 = checked("beta_1", beta_1, below=1)
        self.beta_2 = checked("beta_2", beta_2, below=1)
        self.epsilon = checked("epsilon", epsilon)
        self.amsgrad = bool(amsgrad)

    def _rule(self) -> _Adam:
        return _Adam(self.amsgrad)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "amsgrad": self.amsgrad}
