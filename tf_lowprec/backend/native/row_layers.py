"""The fused layers that work along the last axis: gates, layer normalization, cross-entropy."""

import functools
from typing import Any

import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend import derivatives, portable
from tf_lowprec.backend.interface import Activation
from tf_lowprec.backend.native.library import ops, shaped


def gate(activation: Activation | None, x: tf.Tensor, other: tf.Tensor) -> tf.Tensor:
    shape, kernel = x.shape, "identity" if activation is None else activation.kernel
    tokens = derivatives.token(x), derivatives.token(other)

    @_internals.custom_gradient
    def run(x: tf.Tensor, other: tf.Tensor) -> Any:
        y, *kept = ops().lowprec_gate(_internals.detached(x), _internals.detached(other), kernel)

        def gradients(dy: tf.Tensor) -> list[tf.Tensor]:
            dy = tf.convert_to_tensor(dy)
            exact = ops().lowprec_gate_gradient(_internals.detached(dy), *kept, kernel)

            def decoded(codes: tf.Tensor, steps: tf.Tensor) -> list[tf.Tensor]:
                both = tf.unstack(_from_root_bytes(codes, steps), 2)
                return [shaped(tf.reshape(part, tf.shape(dy)), shape) for part in both]

            in_float = functools.partial(portable.gate, activation)
            exact = [shaped(g, shape) for g in exact]
            return derivatives.as_gradients_of(in_float, exact, dy, kept, decoded, tokens)

        return shaped(y, shape), gradients

    return run(x, other)


def layer_norm(
    x: tf.Tensor, gamma: tf.Tensor, beta: tf.Tensor, epsilon: float, is_centred: bool
) -> tf.Tensor:
    shape, tokens = x.shape, (derivatives.token(x), derivatives.token(gamma))

    def in_float(x: tf.Tensor, gamma: tf.Tensor) -> tf.Tensor:
        return portable.layer_norm(x, gamma, tf.zeros_like(gamma), epsilon, is_centred)

    def decoded(gamma: tf.Tensor, codes: tf.Tensor, scales: tf.Tensor) -> list[tf.Tensor]:
        rows = _from_root_bytes(tf.reshape(codes, [-1, shape[-1]]), scales[:, :1] / scales[:, 1:])
        return [shaped(tf.reshape(rows, tf.shape(codes)), shape), gamma]

    @_internals.custom_gradient
    def run(x: tf.Tensor, gamma: tf.Tensor, beta: tf.Tensor) -> Any:
        x, gamma, beta = map(_internals.detached, (x, gamma, beta))
        y, *parts = ops().lowprec_layer_norm(x, gamma, beta, epsilon, int(is_centred))

        def gradients(dy: tf.Tensor) -> list[tf.Tensor]:
            dy, kept = tf.convert_to_tensor(dy), (gamma, *parts)
            exact = ops().lowprec_layer_norm_gradient(
                _internals.detached(dy), *kept, int(is_centred)
            )
            exact = list(map(shaped, exact, (shape, gamma.shape, gamma.shape)))
            return derivatives.as_gradients_of(in_float, exact, dy, kept, decoded, tokens)

        return shaped(y, shape), gradients

    return run(x, gamma, beta)


def rotate(x: tf.Tensor, cosines: tf.Tensor, sines: tf.Tensor) -> tf.Tensor:
    return shaped(ops().lowprec_rotate(x, cosines, sines, transposed=0), x.shape)


@tf.RegisterGradient("LowprecRotate")
def _(op: tf.Operation, dy: tf.Tensor) -> list[tf.Tensor | None]:
    """The op is linear in `x`, so its gradient is the transposed op."""
    dy, transposed = tf.convert_to_tensor(dy), 1 - op.get_attr("transposed")
    return [shaped(ops().lowprec_rotate(dy, *op.inputs[1:], transposed), dy.shape), None, None]


def cross_entropy(logits: tf.Tensor, labels: tf.Tensor) -> tf.Tensor:
    labels, tokens = tf.cast(labels, tf.int64), (derivatives.token(logits),)

    def in_float(logits: tf.Tensor) -> tf.Tensor:
        return -tf.reduce_sum(tf.nn.log_softmax(logits) * tf.one_hot(labels, logits.shape[1]), 1)

    @_internals.custom_gradient
    def run(logits: tf.Tensor) -> Any:
        logits = _internals.detached(logits)
        losses, scales = ops().lowprec_cross_entropy(logits, labels)

        def gradient(dy: tf.Tensor) -> list[tf.Tensor]:
            dy = tf.convert_to_tensor(dy)
            exact = ops().lowprec_cross_entropy_gradient(
                logits, labels, scales, _internals.detached(dy)
            )
            exact = [shaped(exact, logits.shape)]
            return derivatives.as_gradients_of(in_float, exact, dy, [logits], lambda x: [x], tokens)

        return shaped(losses, logits.shape[:1]), gradient

    return run(logits)


def _from_root_bytes(codes: tf.Tensor, steps: tf.Tensor) -> tf.Tensor:
    """Decodes what `csrc/nn/root_bytes.h` has kept."""
    roots = tf.cast(codes, tf.float32)
    return roots * tf.abs(roots) * steps
