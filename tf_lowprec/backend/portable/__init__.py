"""The backend of stock TensorFlow ops. It is the reference, and serves GPUs, XLA and exports."""

# ruff: noqa: F401

from tf_lowprec.backend.portable.attention import attend, attend_gradient
from tf_lowprec.backend.portable.layers import (
    activate,
    batch_norm,
    cross_entropy,
    cross_entropy_gradient,
    dropout,
    gate,
    kept_bits,
    layer_norm,
    max_pool,
    rotate,
    softmax_scales,
)
from tf_lowprec.backend.portable.products import (
    input_gradient,
    multiplier,
    output,
    rounded_weight_gradient,
    weight_gradient,
)
from tf_lowprec.backend.portable.rounding import decode, round, split, split_gradient
from tf_lowprec.backend.portable.updates import spread, spread_on_first_step, update
