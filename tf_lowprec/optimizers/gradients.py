"""Checks the gradients that an optimizer is given, and keeps sparse ones sparse."""

from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend.sparse import Rows
from tf_lowprec.backend.updates import Gradient
from tf_lowprec.weights.integer import IntegerWeight
from tf_lowprec.weights.variables import weight_of


def float_dtype(variable: keras.Variable) -> str:
    """Returns the dtype in which the variable's update is computed."""
    return "float64" if tf.as_dtype(variable.dtype) == tf.float64 else "float32"


def checked(gradient: Any, variable: keras.Variable) -> tf.Tensor | tf.IndexedSlices:
    """Casts a gradient for its variable, and refuses one that does not fit."""
    shape, dtype = tf.TensorShape(variable.shape), float_dtype(variable)
    if not isinstance(gradient, tf.IndexedSlices):
        gradient = tf.cast(_added_in_place(tf.convert_to_tensor(gradient), variable), dtype)
        _check_shape(gradient.shape, variable)
        gradient.set_shape(shape)
        return gradient
    ids, values = tf.convert_to_tensor(gradient.indices), tf.cast(gradient.values, dtype)
    if ids.shape.rank is not None:
        _check_shape(tf.TensorShape([None]).concatenate(values.shape[ids.shape.rank :]), variable)
    if gradient.dense_shape is not None:
        whole = tf.get_static_value(tf.convert_to_tensor(gradient.dense_shape))
        _check_shape(tf.TensorShape(None if whole is None else whole.tolist()), variable)
    if not _internals.in_xla():
        # This stands in for an assertion, whose string a GPU has no kernel for.
        message = f"The gradient of {variable.name!r} names a row beyond its {shape[0]}"
        fits = tf.cast(tf.reduce_all(ids < shape[0]), tf.float32)
        with tf.control_dependencies([tf.debugging.check_numerics(1 / fits, message)]):
            ids = tf.identity(ids)
    values = tf.reshape(values, [tf.size(ids), *shape[1:]])
    return tf.IndexedSlices(values, tf.reshape(ids, [-1]), tf.constant(tuple(shape), tf.int32))


def dense_and_rows(gradient: Any) -> tuple[Any, list[Any]]:
    """Takes apart the traced gradient of a tied table, which is a dense one plus some rows.

    It lists the values and the ids of each lookup's rows. Any other gradient has none.
    """
    if tf.is_symbolic_tensor(gradient) and gradient.graph is _internals.function_graph():
        terms = gradient.op.inputs if gradient.op.type == "AddN" else []
        rows = [x.op for x in terms if x.op.type == "UnsortedSegmentSum"]
        if len(others := [x for x in terms if x.op not in rows]) == 1:
            return others[0], [op.inputs[:2] for op in rows]
    return gradient, []


def _added_in_place(gradient: tf.Tensor, variable: keras.Variable) -> tf.Tensor:
    """Adds a tied table's rows in place, where a tape makes a second dense tensor of them.

    An integer table's rows are distinct, so that gives the same bits.
    """
    whole, rows = dense_and_rows(gradient)
    if len(rows) != 1 or not isinstance(weight_of(variable), IntegerWeight):
        return gradient
    values, ids = rows[0]
    if _internals.in_xla():
        return tf.tensor_scatter_nd_add(whole, ids[..., None], values)
    # On a CPU that op always copies. This one, which XLA lacks, reuses an input that is free.
    return tf.raw_ops.ScatterNdNonAliasingAdd(input=whole, indices=ids[..., None], updates=values)


def _check_shape(shape: tf.TensorShape, variable: keras.Variable) -> None:
    if not shape.is_compatible_with(variable.shape):
        raise ValueError(
            f"The gradient of {variable.name!r} has shape {shape}, "
            f"and the variable has shape {variable.shape}."
        )


def summed(gradient: tf.Tensor | tf.IndexedSlices, variable: keras.Variable) -> Gradient:
    """Adds up the slices of repeated ids. A dense gradient comes back as it is."""
    if not isinstance(gradient, tf.IndexedSlices):
        return gradient
    return Rows.summed(gradient.indices, gradient.values, tf.TensorShape(variable.shape))


def dense(gradient: Gradient, variable: keras.Variable) -> tf.Tensor:
    return gradient.dense(variable.shape[0]) if isinstance(gradient, Rows) else gradient


def values_of(gradient: Any) -> tf.Tensor:
    """Returns a dense gradient, or the part of a sparse one that may be other than zero."""
    return gradient.values if isinstance(gradient, Rows | tf.IndexedSlices) else gradient


def is_finite(gradient: Any) -> tf.Tensor:
    return tf.math.is_finite(tf.reduce_sum(values_of(gradient)))
