"""Attention as one native op for each pass."""

from typing import Any

import tensorflow as tf

from tf_lowprec.backend import portable
from tf_lowprec.backend.native import library, rounding
from tf_lowprec.backend.native.layers import philox_state
from tf_lowprec.backend.native.library import ops, shaped
from tf_lowprec.backend.native.products import listed
from tf_lowprec.backend.portable.attention import Operands
from tf_lowprec.backend.scoring import Scoring
from tf_lowprec.backend.side_list import Operand
from tf_lowprec.formats.fixed_point import DynamicFixedPoint

# The 32-bit sum of two deeper vectors has no room for all eight bits of their values.
_MOST_DEPTH = 1 << 16


def attend(scoring: Scoring, operands: Operands, activations: DynamicFixedPoint) -> tf.Tensor:
    if not _covers(operands):
        return portable.attend(scoring, operands, activations)
    y = ops().lowprec_attention(*_inputs(scoring, operands), **rounding.of_format(activations))
    return shaped(y, [*operands[0].values.shape[:3], operands[2].values.shape[3]])


def attend_gradient(
    scoring: Scoring,
    operands: Operands,
    g: Operand,
    formats: tuple[DynamicFixedPoint, DynamicFixedPoint],
    with_bias: bool,
) -> list[tf.Tensor]:
    if not _covers(operands):
        return portable.attend_gradient(scoring, operands, g, formats, with_bias)
    options = rounding.of_format(formats[0]) | {"with_bias": int(with_bias)}
    options |= {f"gradient_{name}": value for name, value in rounding.of_format(formats[1]).items()}
    found = ops().lowprec_attention_gradient(*_inputs(scoring, operands), *listed(g), **options)
    shapes = [x.values.shape for x in operands] + [[None] * 4] * with_bias
    return list(map(shaped, found, shapes))


def _covers(operands: Operands) -> bool:
    depths = [x.values.shape[3] for x in operands]
    return library.core().multiplies and all(0 < depth <= _MOST_DEPTH for depth in depths)


def _inputs(scoring: Scoring, operands: Operands) -> list[Any]:
    """Lists the inputs that both ops start with."""
    rate, seed = scoring.dropout or (0.0, None)
    gain = (1.0 if scoring.gain is None else scoring.gain) / (1 - rate)
    factors = [scoring.scale, 0.0 if scoring.cap is None else scoring.cap, scoring.fill, rate, gain]

    def with_all_keys(x: tf.Tensor | None) -> Any:
        keys = operands[1].values
        if x is None or x.shape[3] == keys.shape[1] is not None:
            return [] if x is None else x
        return tf.broadcast_to(x, tf.concat([tf.shape(x)[:3], tf.shape(keys)[1:2]], 0))

    over_scores = map(with_all_keys, (scoring.bias, scoring.mask, scoring.keeps))
    state = [[0, 0]] * 3 if seed is None else philox_state(seed)
    return [*(part for x in operands for part in listed(x)), factors, *over_scores, state]
