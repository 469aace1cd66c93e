"""SGD with the lazy update."""

from typing import Any

import keras
import tensorflow as tf

from tf_lowprec.formats.base import Format
from tf_lowprec.formats.precision import FormatLike
from tf_lowprec.optimizers.base import LazyOptimizer
from tf_lowprec.optimizers.hyperparameters import checked, is_variable
from tf_lowprec.updates.equations import DESCENT, Equations, Scalar, Slot


def _momentum(g: tf.Tensor, coefficients: list[tf.Tensor], velocity: Slot) -> tf.Tensor:
    rate, momentum = coefficients
    return -velocity.store(momentum * velocity.value - rate * g)


def _nesterov(g: tf.Tensor, coefficients: list[tf.Tensor], velocity: Slot) -> tf.Tensor:
    rate, momentum = coefficients
    return rate * g + momentum * _momentum(g, coefficients, velocity)


_MOMENTUM = Equations(_momentum, ("momentum",), kernel="momentum")
_NESTEROV = Equations(_nesterov, ("momentum",), kernel="nesterov")


@keras.saving.register_keras_serializable("tf_lowprec")
class LazySGD(LazyOptimizer):
    """Keras's SGD for weights that stay on their grid, with no float copy of them.

        m = momentum * m - learning_rate * g
        u = -m                  # Nesterov: learning_rate * g - momentum * m

    `u` goes through the lazy update. Each variable's format comes from its wrapper.

    >>> w = keras.Variable([1.0])
    >>> optimizer = lp.LazySGD(2.0**-10, weight_bits=8)  # A sixteenth of a weight step.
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
        sparse_updates: `True` updates only the rows that a sparse gradient names, so the others
            keep their momentum and do not decay. `False` gives the others a gradient of zero.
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
        sparse_updates: bool = False,
        **kwargs: Any,
    ) -> None:
        widths = state_bits, accumulator_bits, weight_bits
        super().__init__(learning_rate, *widths, lazy, sparse_updates, **kwargs)
        self.momentum = checked("momentum", momentum, up_to=1)
        self.nesterov = bool(nesterov)

    def _equations(self, weights: Format | None) -> Equations:
        if is_variable(self.momentum) or self.momentum:
            return _NESTEROV if self.nesterov else _MOMENTUM
        return DESCENT

    def _coefficients(self, rate: tf.Tensor, given: dict[str, Scalar]) -> list[Scalar]:
        return [rate] if self._equations(None) is DESCENT else [rate, given["momentum"]]

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "nesterov": self.nesterov}
