"""The backend of compiled ops. Whatever an op does not cover goes on to the portable backend."""

# ruff: noqa: F401

from tf_lowprec.backend.native.attention import attend, attend_gradient
from tf_lowprec.backend.native.layers import activate, batch_norm, dropout, kept_bits, max_pool
from tf_lowprec.backend.native.products import (
    input_gradient,
    multiplier,
    output,
    rounded_weight_gradient,
    weight_gradient,
)
from tf_lowprec.backend.native.rounding import decode, round, split, split_gradient
from tf_lowprec.backend.native.row_layers import (
    cross_entropy,
    cross_entropy_gradient,
    gate,
    layer_norm,
    rotate,
    softmax_scales,
)
from tf_lowprec.backend.native.updates import spread, update
