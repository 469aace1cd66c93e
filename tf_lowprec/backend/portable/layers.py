"""The fused layers in Keras's own ops."""

from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend.interface import Activation, Window
from tf_lowprec.backend.tracing import after
from tf_lowprec.formats.fixed_point import DynamicFixedPoint


def kept_bits(kind: Activation | DynamicFixedPoint | str) -> int:
    if isinstance(kind, DynamicFixedPoint):
        return 8 * kind.dtype.size
    return 8 if isinstance(kind, Activation) and kind.passes else 32


def activate(activation: Activation, x: tf.Tensor) -> tf.Tensor:
    """Applies the function. Under a tape it keeps a mask in place of floats, if there is one."""
    function, passes = activation.function, activation.passes
    if passes is None or not _internals.is_recording():
        return function(x)

    @_internals.custom_gradient
    def run(x: tf.Tensor) -> Any:
        x = tf.stop_gradient(x)
        # oneDNN's ReLU turns NaN into zero, which would hide a diverging run from the loss.
        y, mask = tf.where(tf.math.is_nan(x), x, function(x)), passes(x)
        return after(mask, y), lambda dy: tf.where(mask, tf.convert_to_tensor(dy), 0.0)

    return run(x)


def dropout(x: tf.Tensor, rate: float, seed: tf.Tensor) -> tf.Tensor:
    return tf.nn.experimental.stateless_dropout(x, rate, seed)


def max_pool(x: tf.Tensor, size: tuple[int, ...], window: Window) -> tf.Tensor:
    return keras.ops.max_pool(x, size, window.strides, window.padding, "channels_last")


def batch_norm(x: tf.Tensor, gamma: tf.Tensor, beta: tf.Tensor, epsilon: float) -> list[tf.Tensor]:
    mean, variance = keras.ops.moments(x, list(range(x.shape.rank - 1)))
    y = keras.ops.batch_normalization(x, mean, variance, -1, beta, gamma, epsilon)
    return [y, mean, variance]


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
