"""Adam with the lazy update."""

import dataclasses
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec.formats.precision import FormatLike
from tf_lowprec.optimizers.base import LazyOptimizer, checked_fraction
from tf_lowprec.optimizers.step import Keep


@dataclasses.dataclass(frozen=True)
class _Adam:
    beta_1: float
    beta_2: float
    epsilon: float
    amsgrad: bool

    @property
    def slots(self) -> tuple[str, ...]:
        return ("momentum", "root_velocity") + (("root_velocity_hat",) if self.amsgrad else ())

    def decrement(
        self,
        gradient: tf.Tensor,
        slots: dict[str, tf.Tensor],
        keep: Keep,
        learning_rate: tf.Tensor,
        iteration: tf.Tensor,
    ) -> tf.Tensor:
        m, v = slots["momentum"], tf.square(slots["root_velocity"])
        m = keep("momentum", m + (gradient - m) * (1 - self.beta_1)).value
        # The second moment spans twice the bits of the gradient and would underflow, so its root
        # is stored. A root that still rounds to zero counts as one step.
        root = keep("root_velocity", tf.sqrt(v + (tf.square(gradient) - v) * (1 - self.beta_2)))
        if self.amsgrad:
            root = keep("root_velocity_hat", tf.maximum(slots["root_velocity_hat"], root.value))
        t = tf.cast(iteration + 1, gradient.dtype)
        alpha = learning_rate * tf.sqrt(1 - self.beta_2**t) / (1 - self.beta_1**t)
        return alpha * m / (tf.maximum(root.value, root.resolution) + self.epsilon)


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

    def __init__(
        self,
        learning_rate: Any = 0.001,
        beta_1: float = 0.9,
        beta_2: float = 0.999,
        epsilon: float = 1e-7,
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
        self.beta_1 = checked_fraction("beta_1", beta_1)
        self.beta_2 = checked_fraction("beta_2", beta_2)
        if not epsilon >= 0:
            raise ValueError(f"`epsilon` must be zero or more. Received: epsilon={epsilon!r}")
        self.epsilon = float(epsilon)
        self.amsgrad = bool(amsgrad)

    def _rule(self) -> _Adam:
        return _Adam(self.beta_1, self.beta_2, self.epsilon, self.amsgrad)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), **dataclasses.asdict(self._rule())}
