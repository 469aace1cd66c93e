"""Attention in stock ops. The backward pass computes the scores again."""

import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend.portable import rounding
from tf_lowprec.backend.scoring import Scoring, combined, scores_of
from tf_lowprec.backend.side_list import Operand, dense
from tf_lowprec.backend.tracing import after
from tf_lowprec.formats.base import Encoded
from tf_lowprec.formats.fixed_point import DynamicFixedPoint

Operands = tuple[Operand, Operand, Operand]


def attend(scoring: Scoring, operands: Operands, activations: DynamicFixedPoint) -> tf.Tensor:
    q, k, v = (x.decoded() for x in operands)
    return combined(rounding.round(activations, scoring.weights(scores_of(q, k)), None, None), v)


def attend_gradient(
    scoring: Scoring,
    operands: Operands,
    g: Operand,
    formats: tuple[DynamicFixedPoint, DynamicFixedPoint],
    with_bias: bool,
) -> list[tf.Tensor]:
    # Without `after`, the graph would keep the floats of the forward pass and reuse them here.
    q, k, v = (
        Encoded(after(g.values, x.values), x.exponent).decoded() for x in map(dense, operands)
    )
    with _internals.inner_tape([q, k, v]) as tape:
        scores = scores_of(q, k)
        if with_bias:
            scoring = scoring._replace(bias=tf.broadcast_to(scoring.bias, tf.shape(scores)))
            tape.watch(scoring.bias)
        weights = scoring.weights(scores)
        rounded = rounding.round(formats[0], tf.stop_gradient(weights), None, None)
        tape.watch(rounded)
        y = combined(rounded, v)
    dweights, dv = tape.gradient(y, [rounded, v], g.decoded())
    dscores, *dbias = tape.gradient(weights, [scores, *[scoring.bias] * with_bias], dweights)
    dq, dk = tape.gradient(scores, [q, k], rounding.round(formats[1], dscores, None, None))
    return [dq, dk, tf.convert_to_tensor(dv), *dbias]
