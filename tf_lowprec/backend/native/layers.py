"""Activations, dropout, max pooling and batch normalization, which keep little or nothing."""

import functools
import math
from typing import Any

import tensorflow as tf

from tf_lowprec.backend import derivatives, portable
from tf_lowprec.backend.interface import Activation, Window
from tf_lowprec.backend.native.library import ops, shaped
from tf_lowprec.backend.native.products import of_window, takes
from tf_lowprec.backend.native.rounding import covers
from tf_lowprec.backend.portable.layers import normalized
from tf_lowprec.formats import outliers
from tf_lowprec.formats.fixed_point import DynamicFixedPoint

_MOST_TAPS = 256  # Pooling keeps the tap that it has chosen in a byte.
_KEPT_BITS = {"batch_norm": 16, "layer_norm": 8}
_WINDOW = ("size_h", "size_w", "stride_h", "stride_w", "padding")


def kept_bits(kind: Activation | DynamicFixedPoint | str) -> int:
    if not isinstance(kind, DynamicFixedPoint):
        return kind.kept_bits if isinstance(kind, Activation) else _KEPT_BITS[kind]
    if not (kind.outliers and covers(kind, 16)):
        return portable.kept_bits(kind)
    return 8 * kind.bulk_dtype.size + 64 // outliers.share(kind.per)


def activate(activation: Activation, x: tf.Tensor) -> tf.Tensor:
    if activation.step is not None:
        return _curved(activation, x)
    return shaped(ops().lowprec_activation(x, kernel=activation.kernel).y, x.shape)


def _curved(activation: Activation, x: tf.Tensor) -> tf.Tensor:
    """Gives the kernel's gradient the derivatives of the float function at the rounded input."""
    shape, sizes, kernel = x.shape, tf.shape(x), activation.kernel

    def forward(x: tf.Tensor) -> list[tf.Tensor]:
        y, kept = ops().lowprec_activation(x, kernel=kernel)
        return [shaped(y, shape), shaped(kept, [None]), sizes]

    def backward(dy: tf.Tensor, kept: tf.Tensor, _: tf.Tensor) -> tf.Tensor:
        return ops().lowprec_activation_gradient(dy, kept, kernel)

    def decoded(kept: tf.Tensor, sizes: tf.Tensor) -> list[tf.Tensor]:
        codes = tf.reshape(tf.bitcast(kept, tf.int8)[: tf.reduce_prod(sizes)], sizes)
        return [tf.ensure_shape(tf.cast(codes, tf.float32) * activation.step, shape)]

    return derivatives.by_kernels(forward, backward, activation.function, decoded, x)


def _activation_gradient(op: tf.Operation, dy: Any, kept: tf.Tensor) -> tf.Tensor:
    dy = tf.convert_to_tensor(dy)
    return shaped(ops().lowprec_activation_gradient(dy, kept, op.get_attr("kernel")), dy.shape)


@tf.RegisterGradient("LowprecActivation")
def _(op: tf.Operation, dy: tf.Tensor, _: Any) -> tf.Tensor:
    return _activation_gradient(op, dy, op.outputs[1])


@tf.RegisterGradient("LowprecActivationGradient")
def _(op: tf.Operation, arriving: tf.Tensor) -> list[tf.Tensor | None]:
    """The op multiplies each value by its slope, and so is its own gradient."""
    return [_activation_gradient(op, arriving, op.inputs[1]), None]


def philox_state(seed: tf.Tensor) -> tf.Tensor:
    """Returns the state from which TensorFlow's stateless ops draw, as the native ops take it."""
    parts = tf.raw_ops.StatelessRandomGetKeyCounter(seed=seed)
    return tf.concat([tf.bitcast(part, tf.int32) for part in parts], 0)


def dropout(x: tf.Tensor, rate: float, seed: tf.Tensor) -> tf.Tensor:
    return shaped(ops().lowprec_dropout(x, philox_state(seed), rate, 1 / (1 - rate)), x.shape)


@tf.RegisterGradient("LowprecDropout")
def _(op: tf.Operation, dy: tf.Tensor) -> list[tf.Tensor | None]:
    """The op multiplies each value by a factor, and so is its own gradient."""
    dy = tf.convert_to_tensor(dy)
    return [shaped(ops().lowprec_dropout(dy, *op.inputs[1:]), dy.shape), None, None, None]


def max_pool(x: tf.Tensor, size: tuple[int, ...], window: Window) -> tf.Tensor:
    if math.prod(size) > _MOST_TAPS or not takes(window):
        return portable.max_pool(x, size, window)
    y = ops().lowprec_max_pool(x, size_h=size[0], size_w=size[1], **of_window(window)).y
    return shaped(y, [x.shape[0], *window.output_size, x.shape[-1]])


def _as_chosen(op: tf.Operation, values: Any, *inputs: tf.Tensor, backward: int) -> tf.Tensor:
    window = {name: op.get_attr(name) for name in _WINDOW}
    return ops().lowprec_as_chosen(values, *inputs, backward=backward, **window)


@tf.RegisterGradient("LowprecMaxPool")
def _(op: tf.Operation, dy: tf.Tensor, _: Any) -> tf.Tensor:
    x, choices = op.inputs[0], op.outputs[1]
    return shaped(_as_chosen(op, dy, choices, tf.shape(x), backward=1), x.shape)


@tf.RegisterGradient("LowprecAsChosen")
def _(op: tf.Operation, arriving: tf.Tensor) -> list[tf.Tensor | None]:
    values, *inputs = op.inputs
    found = _as_chosen(op, arriving, *inputs, backward=1 - op.get_attr("backward"))
    return [shaped(found, values.shape), None, None]


def batch_norm(x: tf.Tensor, gamma: tf.Tensor, beta: tf.Tensor, epsilon: float) -> list[tf.Tensor]:
    """Normalizes, and keeps a 16-bit copy of `x - mean`. The statistics have no gradient."""
    shape, statistics = x.shape, list[tf.Tensor]()

    def forward(x: tf.Tensor, gamma: tf.Tensor, beta: tf.Tensor) -> list[tf.Tensor]:
        y, mean, variance, step, kept = ops().lowprec_batch_norm(x, gamma, beta, epsilon)
        statistics.extend(shaped(part, gamma.shape) for part in (mean, variance))
        return [shaped(y, shape), gamma, variance, step, kept]

    def backward(dy: tf.Tensor, gamma: tf.Tensor, *kept: tf.Tensor) -> Any:
        return ops().lowprec_batch_norm_gradient(dy, gamma, epsilon, *kept)

    def decoded(gamma: tf.Tensor, _: tf.Tensor, step: tf.Tensor, kept: tf.Tensor) -> Any:
        return [tf.ensure_shape(tf.cast(kept, tf.float32) * step, shape), gamma]

    in_float = functools.partial(normalized, epsilon=epsilon)
    y = derivatives.by_kernels(forward, backward, in_float, decoded, x, gamma, beta)
    return [y, *statistics]
