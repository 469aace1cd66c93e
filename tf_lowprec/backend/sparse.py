"""A gradient that is zero outside some rows of its variable."""

from typing import NamedTuple, Self

import tensorflow as tf


class Rows(NamedTuple):
    """A sparse gradient that names no row twice.

    Its size does not depend on how many ids were repeated, because XLA needs fixed shapes.

    Attributes:
        ids: The int32 indices of the rows, ascending. The variable's number of rows pads them.
        values: The gradient of each of those rows. It is zero in the padding.
    """

    ids: tf.Tensor
    values: tf.Tensor

    @classmethod
    def summed(cls, ids: tf.Tensor, values: tf.Tensor, shape: tf.TensorShape) -> Self:
        """Adds up the values of equal ids, for a variable of this shape. Ids outside it go."""
        count, ids = shape[0], tf.reshape(ids, [-1])
        length = tf.size(ids) if ids.shape[0] is None else ids.shape[0]
        values = tf.reshape(values, [length, *shape[1:]])
        ids = tf.cast(tf.where((ids < 0) | (ids >= count), tf.cast(count, ids.dtype), ids), "int32")
        order = tf.argsort(ids)
        ordered = tf.gather(ids, order)
        is_new = ordered != tf.concat([[-1], ordered], 0)[:-1]
        ranks = tf.where(ordered < count, tf.cumsum(tf.cast(is_new, tf.int32)) - 1, -1)
        places = tf.math.unsorted_segment_sum(ranks, order, length)
        size = min(length, count) if isinstance(length, int) else tf.minimum(length, count)
        distinct = tf.minimum(tf.math.unsorted_segment_min(ids, places, size), count)
        return cls(distinct, tf.math.unsorted_segment_sum(values, places, size))

    @classmethod
    def nonzero(cls, dense: tf.Tensor) -> Self:
        """Names the rows of a dense gradient that are not all zero."""
        is_named = tf.reduce_any(dense != 0, list(range(1, dense.shape.rank)))
        return cls.summed(tf.where(is_named, tf.range(dense.shape[0]), -1), dense, dense.shape)

    def dense(self, count: int) -> tf.Tensor:
        """Returns the gradient of all `count` rows, as a gather, which XLA need not store."""
        length = tf.size(self.ids)
        places = tf.math.unsorted_segment_min(tf.range(length), self.ids, count + 1)[:count]
        zeros = tf.zeros([1, *self.values.shape[1:]], self.values.dtype)
        return tf.gather(tf.concat([self.values, zeros], 0), tf.minimum(places, length))

    def slices(self, shape: tf.TensorShape) -> tf.IndexedSlices:
        """Returns the gradient in TensorFlow's form. The padding adds zeros to the first row."""
        ids = tf.where(self.ids < shape[0], self.ids, tf.minimum(self.ids[:1], shape[0] - 1))
        return tf.IndexedSlices(self.values, ids, tf.constant(tuple(shape), tf.int32))
