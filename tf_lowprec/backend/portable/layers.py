"""The fused layers in stock ops."""

import functools
import math
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend import derivatives
from tf_lowprec.backend.interface import Activation, Window
from tf_lowprec.backend.tracing import after
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.layout import sizes_of


def kept_bits(kind: Activation | DynamicFixedPoint | str) -> int:
    if isinstance(kind, DynamicFixedPoint):
        return 8 * kind.dtype.size
    return 8 if isinstance(kind, Activation) and kind.top else 32


def activate(activation: Activation, x: tf.Tensor) -> tf.Tensor:
    """Applies the function. Under a tape it keeps a mask in place of floats, if there is one."""
    if (top := activation.top) is None or not _internals.is_recording():
        return activation.function(x)

    @_internals.custom_gradient
    def run(x: tf.Tensor) -> Any:
        # oneDNN's ReLU turns NaN into zero, which would hide a diverging run from the loss.
        y = tf.maximum(x, 0.0) if top == math.inf else tf.minimum(tf.maximum(x, 0.0), top)
        mask = y > 0 if top == math.inf else (y > 0) & (y < top)

        def gradient(dy: tf.Tensor) -> tf.Tensor:
            dy = tf.convert_to_tensor(dy)
            return dy * tf.cast(after(dy, mask), tf.float32)

        return after(mask, y), gradient

    return run(x)


def dropout(x: tf.Tensor, rate: float, seed: tf.Tensor) -> tf.Tensor:
    return tf.nn.experimental.stateless_dropout(x, rate, seed)


def max_pool(x: tf.Tensor, size: tuple[int, ...], window: Window) -> tf.Tensor:
    return keras.ops.max_pool(x, size, window.strides, window.padding, "channels_last")


def batch_norm(x: tf.Tensor, gamma: tf.Tensor, beta: tf.Tensor, epsilon: float) -> list[tf.Tensor]:
    """Runs TensorFlow's fused ops, which read `x` far less often than Keras's formula does.

    Higher derivatives are the formula's, because the fused ops' third one is not exact. The
    statistics have no gradient.
    """
    statistics = list[tf.Tensor]()

    def as_images(x: tf.Tensor) -> tf.Tensor:
        shape = sizes_of(x)
        return x if len(shape) == 4 else tf.reshape(x, [math.prod(shape[:-1]), 1, 1, shape[-1]])

    def forward(x: tf.Tensor, gamma: tf.Tensor, beta: tf.Tensor) -> list[tf.Tensor]:
        y, mean, unbiased, *kept = tf.raw_ops.FusedBatchNormV3(
            x=as_images(x), scale=gamma, offset=beta, mean=[], variance=[], epsilon=epsilon
        )
        count = tf.cast(math.prod(sizes_of(x)[:-1]), tf.float32)
        statistics.extend([mean, unbiased * ((count - 1) / count)])
        return [tf.reshape(y, sizes_of(x)), x, gamma, *kept]

    def backward(dy: tf.Tensor, x: tf.Tensor, gamma: tf.Tensor, *kept: tf.Tensor) -> Any:
        given = {f"reserve_space_{i}": part for i, part in enumerate(kept, start=1)}
        dx, dgamma, dbeta, *_ = tf.raw_ops.FusedBatchNormGradV3(
            y_backprop=as_images(dy), x=as_images(x), scale=gamma, epsilon=epsilon, **given
        )
        return tf.reshape(dx, sizes_of(x)), dgamma, dbeta

    formula = functools.partial(normalized, epsilon=epsilon)
    y = derivatives.by_kernels(forward, backward, formula, lambda *kept: kept[:2], x, gamma, beta)
    return [y, *statistics]


def normalized(x: tf.Tensor, gamma: tf.Tensor, epsilon: float) -> tf.Tensor:
    """Computes batch normalization without its offset, by Keras's formula."""
    mean, variance = keras.ops.moments(x, list(range(x.shape.rank - 1)))
    return keras.ops.batch_normalization(x, mean, variance, -1, None, gamma, epsilon)


def layer_norm(
    x: tf.Tensor, gamma: tf.Tensor, beta: tf.Tensor, epsilon: float, is_centred: bool
) -> tf.Tensor:
    x = x - tf.reduce_mean(x, -1, keepdims=True) if is_centred else x
    return x * tf.math.rsqrt(tf.reduce_mean(x * x, -1, keepdims=True) + epsilon) * gamma + beta


def gate(activation: Activation | None, x: tf.Tensor, other: tf.Tensor) -> tf.Tensor:
    return (x if activation is None else activation.function(x)) * other


def rotate(x: tf.Tensor, cosines: tf.Tensor, sines: tf.Tensor) -> tf.Tensor:
    first, second = tf.split(x, 2, -1)
    return x * cosines + tf.concat([-second, first], -1) * sines


def cross_entropy(logits: tf.Tensor, labels: tf.Tensor) -> tf.Tensor:
    return tf.nn.sparse_softmax_cross_entropy_with_logits(labels, logits)


def softmax_scales(logits: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    largest = tf.reduce_max(logits, 1)
    total = tf.reduce_sum(tf.exp(logits - largest[:, None]), 1)
    return tf.stack([largest, total], 1), tf.argmax(logits, 1)


def cross_entropy_gradient(
    logits: tf.Tensor, labels: tf.Tensor, scales: tf.Tensor, dy: tf.Tensor
) -> tf.Tensor:
    softmax = tf.exp(logits - scales[:, :1]) / scales[:, 1:]
    return (softmax - tf.one_hot(labels, logits.shape[1])) * dy[:, None]
