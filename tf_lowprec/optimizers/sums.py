"""The sums of gradient accumulation. They change in place, since new tensors scatter the memory.

Only an op on rows clears a variable in place, and after one TensorFlow copies the variable for each
dense write. So all writes go by rows.
"""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec.backend import notes
from tf_lowprec.optimizers.blocks import Blocks
from tf_lowprec.weights.variables import weight_of


def add(total: tf.Variable, gradient: tf.Tensor | Blocks) -> None:
    def to_rows(rows: slice, g: tf.Tensor) -> Any:
        ids, g = _ids(rows), tf.cast(g, total.dtype)
        return tf.raw_ops.ResourceScatterAdd(resource=total.handle, indices=ids, updates=g)

    if isinstance(gradient, Blocks):
        gradient.each(to_rows, [])
    elif total.shape.rank:
        to_rows(slice(0, total.shape[0]), gradient)
    else:
        total.assign_add(gradient)


def clear(total: tf.Variable) -> None:
    zero = tf.zeros((), total.dtype)
    if total.shape.rank:
        ids = _ids(slice(0, total.shape[0]))
        tf.raw_ops.ResourceScatterUpdate(resource=total.handle, indices=ids, updates=zero)
    else:
        total.assign(zero)


def as_blocks(total: tf.Variable, variable: keras.Variable) -> Blocks:
    """Reads a large weight's sum: a table's in pieces, if each of its rows has its own exponent."""
    weight: Any = weight_of(variable)
    count = variable.shape[0]
    has_rows = weight.layout.rows == (0,) and weight.exponent.shape[:1] == [count]
    pieces = notes.pieces(count) if has_rows else [slice(0, count)]

    def decode(index: int) -> tf.Tensor:
        return tf.cast(total.sparse_read(_ids(pieces[index])) if has_rows else total, tf.float32)

    return Blocks(pieces, decode)


def _ids(rows: slice) -> np.ndarray:
    return np.arange(rows.start, rows.stop, dtype=np.int32)
