"""Adam with the lazy update."""

from typing import Any

import keras
import tensorflow as tf

from tf_lowprec.formats.precision import FormatLike
from tf_lowprec.optimizers.base import LazyOptimizer
from tf_lowprec.optimizers.hyperparameters import checked
from tf_lowprec.optimizers.update import Equations, Scalar, Slot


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


_ADAM = Equations(_adam, ("momentum", "root_velocity"), kernel="adam")
_AMSGRAD = Equations(_adam, (*_ADAM.slots, "root_velocity_hat"), kernel="amsgrad")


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

    def _equations(self) -> Equations:
        return _AMSGRAD if self.amsgrad else _ADAM

    def _coefficients(self, rate: tf.Tensor, given: dict[str, Scalar]) -> list[Scalar]:
        (beta_1, beta_2, epsilon), t = given.values(), tf.cast(self.iterations + 1, rate.dtype)
        return [rate * tf.sqrt(1 - beta_2**t) / (1 - beta_1**t), 1 - beta_1, 1 - beta_2, epsilon]

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "amsgrad": self.amsgrad}
