"""A hyperparameter is a number of any kind, or a variable that is read on every step."""

import math
from typing import Any

import keras
import numpy as np
import tensorflow as tf


def is_variable(value: Any) -> bool:
    return isinstance(value, keras.Variable | tf.Variable)


def as_number(value: Any) -> float:
    if isinstance(value, float):
        return float(value)
    with tf.init_scope():
        return float(value.numpy() if is_variable(value) else value)


def read(value: Any, dtype: tf.DType) -> tf.Tensor | float:
    """Returns a variable's value as a tensor, read on every step, and a number as a float."""
    return tf.cast(tf.convert_to_tensor(value), dtype) if is_variable(value) else as_number(value)


def checked(name: str, value: Any, *, below: float = math.inf, up_to: float = math.inf) -> Any:
    """Refuses all but a scalar from 0 to the limit. Returns a variable as it is, else a float."""
    array = np.asarray(value)
    if not array.ndim and array.dtype.kind in "fiu" and 0 <= array < below and array <= up_to:
        return value if is_variable(value) else float(array)
    if min(below, up_to) == math.inf:
        raise ValueError(f"`{name}` must be zero or more. Received: {name}={value!r}")
    limit = f"just below {below}" if below < up_to else up_to
    raise ValueError(f"`{name}` must be a number from 0 to {limit}. Received: {name}={value!r}")
