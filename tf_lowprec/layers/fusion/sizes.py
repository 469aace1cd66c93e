"""Says where a fused layer takes the place of Keras's."""

import math
from typing import Any

import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.formats.precision import Precision

# With fewer values in a sample there is little to gain, so the layer stays Keras's own.
LEAST_SIZE = 1024


def is_float32(x: Any) -> bool:
    return isinstance(x, tf.Tensor) and x.dtype == tf.float32


def is_worth_it(x: Any) -> bool:
    """Whether `x` is a float32 tensor whose samples are large enough for a fused layer."""
    is_plain = is_float32(x) and bool(x.shape.rank)
    if _internals.needs_no_gradient():  # For one token, the number of ops is what takes time.
        return is_plain
    return is_plain and math.prod(n or LEAST_SIZE for n in x.shape[1:]) >= LEAST_SIZE


def may_keep_bytes(precision: Precision) -> bool:
    """Whether a backward pass may work from values that were rounded to a byte.

    That suits only gradients of up to 8 bits. Beside wider ones it would be the coarsest rounding.
    """
    gradients = precision.gradients
    return gradients is not None and gradients.width <= 8
