"""Attention in stock ops. The backward pass computes the scores again."""

import functools

import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend.portable import rounding
from tf_lowprec.backend.portable.tensor_float import parts, product
from tf_lowprec.backend.scoring import Scoring, combined, scores_of
from tf_lowprec.backend.side_list import Operand, dense
from tf_lowprec.backend.tracing import after
from tf_lowprec.formats.base import Encoded
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.layout import sizes_of

Operands = tuple[Operand, Operand, Operand]


def attend(scoring: Scoring, operands: Operands, activations: DynamicFixedPoint) -> tf.Tensor:
    q, k, v = (parts(x.decoded(), activations) for x in operands)
    return product(combined, _rounded(scoring.weights(product(scores_of, q, k)), activations), v)


def attend_gradient(
    scoring: Scoring,
    operands: Operands,
    g: Operand,
    formats: tuple[DynamicFixedPoint, DynamicFixedPoint],
    with_bias: bool,
) -> list[tf.Tensor]:
    # Without `after`, the graph would keep the floats of the forward pass and reuse them here.
    kept = (Encoded(after(g.values, x.values), x.exponent) for x in map(dense, operands))
    q, k, v = (parts(x.decoded(), formats[0]) for x in kept)
    scores, dy = product(scores_of, q, k), parts(g.decoded(), formats[1])
    if with_bias:
        scoring = scoring._replace(bias=tf.broadcast_to(scoring.bias, tf.shape(scores)))
    sources = [scores, *[scoring.bias] * with_bias]
    with _internals.inner_tape(sources) as tape:
        weights = scoring.weights(scores)
    dscores, *dbias = tape.gradient(weights, sources, product(scores_of, dy, v))
    ds = _rounded(dscores, formats[1])
    dk = product(functools.partial(_for_keys, heads=k[0].shape[2]), ds, q)
    dv = product(
        functools.partial(_for_keys, heads=v[0].shape[2]), _rounded(weights, formats[0]), dy
    )
    return [product(combined, ds, k), dk, dv, *dbias]


def _rounded(x: tf.Tensor, format: DynamicFixedPoint) -> list[tf.Tensor]:
    return parts(rounding.round(format, x, None, None), format)


def _for_keys(scores: tf.Tensor, x: tf.Tensor, heads: int) -> tf.Tensor:
    """Multiplies the transposed scores by a vector for each query, into so many `heads`."""
    y = tf.einsum("bhqk,bqhd->bkhd", scores, x)
    if y.shape[2] == heads:
        return y
    samples, keys, all_heads, depth = sizes_of(y)
    return tf.reduce_sum(tf.reshape(y, [samples, keys, heads, all_heads // heads, depth]), 3)
