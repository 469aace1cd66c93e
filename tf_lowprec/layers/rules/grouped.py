"""Runs a grouped convolution in float for a measurement, without XLA where that can be.

Keras compiles such a convolution and both of its gradients for each shape, which takes longer than
all the rest of the measuring.
"""

from typing import Any

import tensorflow as tf

from tf_lowprec.inspection import kinds, layouts
from tf_lowprec.layers import hooks
from tf_lowprec.layers.call import Call
from tf_lowprec.products import forms


def takes(call: Call) -> bool:
    layer = call.layer
    is_grouped = kinds.is_stock(layer, kinds.PRODUCTS) and getattr(layer, "groups", 1) > 1
    is_plain = not (layouts.is_causal(layer) or hooks.is_patched(layer, kinds.ARITHMETIC))
    return is_grouped and is_plain and tf.executing_eagerly()


class AsItsForm:
    """Overrides for a layer that this file `takes`."""

    def convolution_op(self: Any, inputs: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
        form = forms.of_layer(self, inputs, kernel.shape, ())
        w = tf.convert_to_tensor(kernel)
        return form.y.unmerge(form.product.function(form.x.merge(inputs), w))
