"""What attention does between its two products, and those products in stock ops.

Queries are [samples, queries, heads, depth], and scores [samples, heads, queries, keys]. Keys and
values have their own axis in place of the queries', and may have fewer heads. Neighbouring heads of
the queries then share one.
"""

from typing import Any, NamedTuple

import tensorflow as tf


class Scoring(NamedTuple):
    """Turns the products `s` of queries and keys into the weights of the values.

        s = cap * tanh(scale * s) if there is a cap, else scale * s
        weights = where(keeps, dropout(softmax(where(mask, s + bias, fill))) * gain, 0)

    `bias`, `mask` and `keeps` have four axes that broadcast against the scores. `dropout` is a rate
    and a seed. The other fields are scalars. `None` leaves a step out.
    """

    scale: Any = 1.0
    cap: Any = None
    bias: tf.Tensor | None = None
    mask: tf.Tensor | None = None
    fill: Any = 0.0
    keeps: tf.Tensor | None = None
    gain: Any = None
    dropout: tuple[float, tf.Tensor] | None = None

    def weights(self, scores: tf.Tensor) -> tf.Tensor:
        s = scores * self.scale
        s = s if self.cap is None else self.cap * tf.tanh(s)
        s = s if self.bias is None else s + self.bias
        s = s if self.mask is None else tf.where(self.mask, s, self.fill)
        weights = renormalized(tf.nn.softmax(s))
        if self.dropout is not None:
            weights = tf.nn.experimental.stateless_dropout(weights, *self.dropout)
        weights = weights if self.gain is None else weights * self.gain
        return weights if self.keeps is None else tf.where(self.keeps, weights, 0.0)


def renormalized(weights: tf.Tensor) -> tf.Tensor:
    """Divides a softmax's result by its sum, so that a query with one key gives it exactly 1.

    TensorFlow's softmax may give 0.99999994, which has a smaller exponent and rounds to 127/128.
    """
    return weights / tf.maximum(tf.stop_gradient(tf.reduce_sum(weights, -1, keepdims=True)), 0.5)


def scores_of(q: tf.Tensor, k: tf.Tensor) -> tf.Tensor:
    """Multiplies the queries by the keys."""
    return tf.einsum("bqhd,bkhd->bhqk", q, _for_each_head(k, q.shape[2]))


def combined(weights: tf.Tensor, v: tf.Tensor) -> tf.Tensor:
    """Multiplies the weights by the values."""
    return tf.einsum("bhqk,bkhd->bqhd", weights, _for_each_head(v, weights.shape[1]))


def _for_each_head(x: tf.Tensor, heads: int) -> tf.Tensor:
    return x if x.shape[2] == heads else tf.repeat(x, heads // x.shape[2], axis=2)
