"""Keeps a ReLU's on/off flags for the backward pass at one bit each."""

import tensorflow as tf


def bits_per_flag(last_dimension: int | None) -> int:
    """1 where every batch has a multiple of eight flags, and otherwise a whole byte."""
    return 1 if last_dimension is not None and last_dimension % 8 == 0 else 8


def pack(y: tf.Tensor, bits: int) -> tf.Tensor:
    """A row of bytes. Bit i of each says where the i-th eighth of `y` is positive."""
    parts = tf.unstack(tf.reshape(y, [8 // bits, 1, -1]))
    return sum(tf.cast(part > 0, tf.uint8) * (1 << i) for i, part in enumerate(parts))


def unpack(packed: tf.Tensor, like: tf.Tensor, bits: int) -> tf.Tensor:
    places = tf.constant([[1 << i] for i in range(8 // bits)], tf.uint8)
    return tf.reshape((packed & places) != 0, tf.shape(like))
