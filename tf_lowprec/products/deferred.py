"""A product in a loop over time, whose weight gets its gradient from one product after the loop.

A gradient for each step would write and add a float tensor of the weight's size each time.
"""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from tf_lowprec import _internals, backend
from tf_lowprec.products.multiply import Kernel
from tf_lowprec.products.roundings import FixedPoint


class Deferred:
    """Multiplies matrices by one kernel. It has no second derivatives.

    Attributes:
        inputs: The caller sets this to what all steps have multiplied, as one matrix.
    """

    inputs: tf.Tensor

    def __init__(self, product: backend.Product, rounding: FixedPoint, kernel: Kernel) -> None:
        self._product, self._rounding, self._kernel = product, rounding, kernel
        self._backend = backend.current()

    def step(self, x: tf.Tensor) -> tf.Tensor:
        """Computes one step's product, with a gradient for `x` alone."""
        chosen, w, format = self._backend, self._kernel.stored, self._rounding.gradients

        @_internals.custom_gradient
        def run(x: tf.Tensor) -> Any:
            (rounded, _), _ = self._rounding.for_output(chosen, x, w)
            y = chosen.output(self._product, rounded, w, None)

            def gradient(g: tf.Tensor) -> tf.Tensor:
                g = tf.ensure_shape(g, y.shape)
                g, *_ = chosen.split_gradient(format, g, rounded, w, False, apart=True)
                return chosen.input_gradient(self._product, g, w, like=rounded.values)

            return y, gradient

        return run(x)

    def tap(self, z: tf.Tensor, of_results: Callable[[tf.Tensor], tf.Tensor]) -> tf.Tensor:
        """Returns `z`, a tensor from before the loop that is added to the steps' results.

        `of_results` turns the gradient of `z` into that of all those results, as one matrix.
        """
        chosen, w = self._backend, self._kernel.stored

        def gradients(dz: tf.Tensor) -> list[tf.Tensor]:
            g = of_results(tf.ensure_shape(dz, z.shape))
            (x, _), _ = self._rounding.for_output(chosen, backend.after(g, self.inputs), w)
            _, operands, _ = self._rounding.for_gradients(chosen, g, x, w, False, True)
            return [dz, chosen.weight_gradient(self._product, *operands, w.values, unrounded=g)]

        return _internals.custom_gradient(lambda z, _: (z, gradients))(z, self._kernel.source)
