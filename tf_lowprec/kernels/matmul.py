"""Exact int8 matrix products of any length. They need XLA."""

from collections.abc import Sequence

import tensorflow as tf

# 127 * 127 * 2**17 is below 2**31.
MAX_TERMS = 2**17


def sum_of_products(
    lefts: Sequence[tf.Tensor], rights: Sequence[tf.Tensor], transpose_b: bool = False
) -> tf.Tensor:
    """The sum of `left @ right` over the pairs, exact, then rounded once to float32."""
    lengths = [left.shape[1] for left in lefts]
    pairs = list(zip(lefts, rights, strict=True))

    def short() -> tf.Tensor:
        products = [
            tf.matmul(a, b, transpose_b=transpose_b, output_type=tf.int32) for a, b in pairs
        ]
        return tf.cast(tf.add_n(products), tf.float32)

    def long() -> tf.Tensor:
        products = [_in_chunks(a, b if transpose_b else tf.transpose(b)) for a, b in pairs]
        return tf.cast(tf.add_n(products), tf.float32)

    if None not in lengths:
        return short() if sum(lengths) <= MAX_TERMS else long()
    return tf.cond(sum(tf.shape(left)[1] for left in lefts) <= MAX_TERMS, short, long)


def _in_chunks(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """`a @ b.T` in int64, from int32 sums that are too short to overflow."""
    terms = tf.shape(a)[1]
    chunks = terms // MAX_TERMS + 1
    length = (terms + chunks - 1) // chunks

    def split(x: tf.Tensor) -> tf.Tensor:
        x = tf.pad(x, [[0, 0], [0, chunks * length - terms]])
        return tf.transpose(tf.reshape(x, [tf.shape(x)[0], chunks, length]), [1, 0, 2])

    sums = tf.matmul(split(a), split(b), transpose_b=True, output_type=tf.int32)
    return tf.reduce_sum(tf.cast(sums, tf.int64), axis=0)
