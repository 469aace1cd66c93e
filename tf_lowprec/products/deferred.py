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

    def tap(self, of_results: Callable[..., tf.Tensor], *added: tf.Tensor) -> list[tf.Tensor]:
        """Returns the tensors from before the loop that are `added` to the steps' results.

        `of_results` turns their gradients into that of all those results, as one matrix.
        """
        chosen, w = self._backend, self._kernel.stored

        def gradients(*arriving: tf.Tensor) -> list[tf.Tensor]:
            g = of_results(*map(tf.ensure_shape, arriving, [z.shape for z in added]))
            (x, _), _ = self._rounding.for_output(chosen, backend.after(g, self.inputs), w)
            _, operands, _ = self._rounding.for_gradients(chosen, g, x, w, False, True)
            dw = chosen.weight_gradient(self._product, *operands, like=w.values, unrounded=g)
            return [dw, *arriving]

        tapped = _internals.custom_gradient(lambda _, *added: (list(added), gradients))
        return tapped(self._kernel.source, *added)
