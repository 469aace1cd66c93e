"""Keeps every bit of operands that are rounded already, where Keras's own op multiplies them.

On a GPU that op may keep only 11 bits of each, and an outlier or a 16-bit value has more.
"""

from collections.abc import Callable

import tensorflow as tf

from tf_lowprec import backend
from tf_lowprec.backend import devices
from tf_lowprec.formats.base import Encoded, Format
from tf_lowprec.formats.fixed_point import MAX_BITS, DynamicFixedPoint
from tf_lowprec.products.multiply import Kernel, multiply
from tf_lowprec.products.roundings import Blocks

_AS_THEY_ARE = Blocks(*[(tf.identity, tf.identity)] * 3)


def whole_product(
    function: Callable[..., tf.Tensor],
    x: tf.Tensor,
    w: tf.Tensor,
    formats: tuple[Format | None, ...],
) -> tf.Tensor:
    """Computes `function(x, w)` and its gradients. `formats` are those of `w`, `x` and `dy`."""
    if not devices.may_use_tensor_float() or None in formats:
        return function(x, w)
    # The outliers are not kept apart here, so all values count as that wide.
    w_format, x_format, dy_format = (
        DynamicFixedPoint(MAX_BITS) if f and f.outliers else f for f in formats
    )
    product = backend.Product(function, "other", (w_format, x_format, dy_format))
    x, w = tf.convert_to_tensor(x), tf.convert_to_tensor(w)
    return multiply(product, _AS_THEY_ARE, x, Kernel(w, Encoded(w)))
