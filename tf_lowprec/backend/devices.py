"""The devices that TensorFlow computes on, and where it puts variables.

It keeps int32 variables, such as exponents and seeds, in host memory even when it computes on a
GPU. A function that XLA compiles can only reach the variables of the device that it runs on.
"""

from collections.abc import Sequence
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals


def spans_devices(layer: keras.Layer) -> bool:
    """Whether a layer's variables, or those that an optimizer will add, lie on several devices."""
    with tf.init_scope():
        new = [tf.Variable(0, dtype=dtype, trainable=False) for dtype in ("int32", "float32")]
    groups = new, map(_internals.raw, layer.weights)
    return any(len({_first_copy(v).device for v in group}) > 1 for group in groups)


def home_device(variables: Sequence[tf.Variable]) -> str:
    """Returns the device that computes with these variables: that of the first but int32 ones."""
    return next((v for v in variables if v.dtype != tf.int32), variables[0]).device


def _first_copy(variable: Any) -> tf.Variable:
    return variable.values[0] if isinstance(variable, tf.distribute.DistributedValues) else variable


def has_accelerator() -> bool:
    """Whether TensorFlow sees a device other than a CPU."""
    return any(device.device_type != "CPU" for device in tf.config.get_visible_devices())


def may_use_tensor_float() -> bool:
    """Whether a product of float32 tensors may keep only 11 significant bits of each operand."""
    return has_accelerator() and tf.config.experimental.tensor_float_32_execution_enabled()
