"""Mantissas whose outliers stand in a list beside them."""

from typing import NamedTuple

import tensorflow as tf

from tf_lowprec.formats.base import Encoded

_MANTISSA_BITS = 24


class Listed(NamedTuple):
    """An `Encoded` tensor whose `values` keep the format's own width.

    Attributes:
        values: The mantissas, with a zero in place of each outlier.
        exponent: Their exponents.
        outliers: An int64 for each outlier, in rising order. It has the index in the flattened
            tensor, above the mantissa's 24 bits.
    """

    values: tf.Tensor
    exponent: tf.Tensor
    outliers: tf.Tensor

    def decoded(self) -> tf.Tensor:
        positions, mantissas = _unpacked(self.outliers)
        values = tf.raw_ops.ScatterNdNonAliasingAdd(  # Unlike the usual op, it works in place.
            input=tf.reshape(tf.cast(self.values, tf.float32), [-1]),
            indices=positions[:, None],
            updates=tf.cast(mantissas, tf.float32),
        )
        values = tf.ensure_shape(tf.reshape(values, tf.shape(self.values)), self.values.shape)
        return Encoded(values, self.exponent).decoded()


Operand = Encoded | Listed


def dense(x: Operand) -> Encoded:
    """Puts the outliers, if they are listed, in their places among int32 mantissas."""
    if isinstance(x, Encoded):
        return x
    positions, mantissas = _unpacked(x.outliers)
    added = tf.scatter_nd(positions[:, None], mantissas, [tf.size(x.values, tf.int64)])
    return Encoded(tf.cast(x.values, tf.int32) + tf.reshape(added, tf.shape(x.values)), x.exponent)


def _unpacked(outliers: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    half = 2 ** (_MANTISSA_BITS - 1)
    return outliers // (2 * half), tf.cast((outliers + half) % (2 * half) - half, tf.int32)
