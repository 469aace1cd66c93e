"""The fused layers that work along the last axis: gates, layer normalization, cross-entropy."""

import functools
from typing import Any

import tensorflow as tf

from tf_lowprec.backend import derivatives, portable
from tf_lowprec.backend.interface import Activation
from tf_lowprec.backend.native.library import ops, shaped


def gate(activation: Activation | None, x: tf.Tensor, other: tf.Tensor) -> tf.Tensor:
    shape, kernel = x.shape, "identity" if activation is None else activation.kernel
    sizes = tf.shape(x)

    def forward(x: tf.Tensor, other: tf.Tensor) -> list[tf.Tensor]:
        y, *kept = ops().lowprec_gate(x, other, kernel)
        return [shaped(y, shape), *kept, sizes]

    def backward(dy: tf.Tensor, codes: tf.Tensor, steps: tf.Tensor, _: tf.Tensor) -> Any:
        return ops().lowprec_gate_gradient(dy, codes, steps, kernel)

    def decoded(codes: tf.Tensor, steps: tf.Tensor, sizes: tf.Tensor) -> list[tf.Tensor]:
        both = tf.unstack(_from_root_bytes(codes, steps), 2)
        return [shaped(tf.reshape(part, sizes), shape) for part in both]

    in_float = functools.partial(portable.gate, activation)
    return derivatives.by_kernels(forward, backward, in_float, decoded, x, other)


def layer_norm(
    x: tf.Tensor, gamma: tf.Tensor, beta: tf.Tensor, epsilon: float, is_centred: bool
) -> tf.Tensor:
    shape = x.shape

    def in_float(x: tf.Tensor, gamma: tf.Tensor) -> tf.Tensor:
        return portable.layer_norm(x, gamma, tf.zeros_like(gamma), epsilon, is_centred)

    def decoded(gamma: tf.Tensor, codes: tf.Tensor, scales: tf.Tensor) -> list[tf.Tensor]:
        rows = _from_root_bytes(tf.reshape(codes, [-1, shape[-1]]), scales[:, :1] / scales[:, 1:])
        return [shaped(tf.reshape(rows, tf.shape(codes)), shape), gamma]

    def forward(x: tf.Tensor, gamma: tf.Tensor, beta: tf.Tensor) -> list[tf.Tensor]:
        y, *kept = ops().lowprec_layer_norm(x, gamma, beta, epsilon, int(is_centred))
        return [shaped(y, shape), gamma, *kept]

    def backward(dy: tf.Tensor, *kept: tf.Tensor) -> Any:
        return ops().lowprec_layer_norm_gradient(dy, *kept, int(is_centred))

    return derivatives.by_kernels(forward, backward, in_float, decoded, x, gamma, beta)


def rotate(x: tf.Tensor, cosines: tf.Tensor, sines: tf.Tensor) -> tf.Tensor:
    return shaped(ops().lowprec_rotate(x, cosines, sines, transposed=0), x.shape)


@tf.RegisterGradient("LowprecRotate")
def _(op: tf.Operation, dy: tf.Tensor) -> list[tf.Tensor | None]:
    """The op is linear in `x`, so its gradient is the transposed op."""
    dy, transposed = tf.convert_to_tensor(dy), 1 - op.get_attr("transposed")
    return [shaped(ops().lowprec_rotate(dy, *op.inputs[1:], transposed), dy.shape), None, None]


def cross_entropy(logits: tf.Tensor, labels: tf.Tensor) -> tf.Tensor:
    labels = tf.cast(labels, tf.int64)

    def in_float(logits: tf.Tensor) -> tf.Tensor:
        return -tf.reduce_sum(tf.nn.log_softmax(logits) * tf.one_hot(labels, logits.shape[1]), 1)

    def forward(logits: tf.Tensor) -> list[tf.Tensor]:
        losses, scales, _ = ops().lowprec_cross_entropy(logits, labels)
        return [shaped(losses, logits.shape[:1]), logits, scales]

    def backward(dy: tf.Tensor, logits: tf.Tensor, scales: tf.Tensor) -> tf.Tensor:
        return ops().lowprec_cross_entropy_gradient(logits, labels, scales, dy)

    return derivatives.by_kernels(forward, backward, in_float, lambda x, _: [x], logits)


def softmax_scales(logits: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    _, scales, best = ops().lowprec_cross_entropy(logits, tf.zeros(tf.shape(logits)[:1], tf.int64))
    return shaped(scales, [logits.shape[0], 2]), shaped(best, logits.shape[:1])


def cross_entropy_gradient(
    logits: tf.Tensor, labels: tf.Tensor, scales: tf.Tensor, dy: tf.Tensor
) -> tf.Tensor:
    return shaped(ops().lowprec_cross_entropy_gradient(logits, labels, scales, dy), logits.shape)


def _from_root_bytes(codes: tf.Tensor, steps: tf.Tensor) -> tf.Tensor:
    """Decodes what `csrc/nn/root_bytes.h` has kept."""
    roots = tf.cast(codes, tf.float32)
    return roots * tf.abs(roots) * steps
