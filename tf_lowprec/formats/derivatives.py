"""Gives derivatives of every order to values that were computed without any.

Forward mode needs nothing more: TensorFlow derives it by differentiating the gradient.
"""

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from tf_lowprec import _internals


def passing(value: tf.Tensor, source: tf.Tensor) -> tf.Tensor:
    """`value`, whose gradient goes to `source` as it is."""

    @_internals.custom_gradient
    def straight(value: tf.Tensor, _: tf.Tensor) -> Any:
        return value, lambda gradient: (None, _dense(gradient))

    return straight(value, source)


def _dense(gradient: Any) -> tf.Tensor | None:
    return None if gradient is None else tf.convert_to_tensor(gradient)


def token(source: tf.Tensor, shape: tf.Tensor) -> tf.Tensor:
    """A scalar that takes the gradient of `source`, so that `source` need not stay in memory.

    It has no static shape, and so may be given a gradient of any. TensorFlow gives it a scalar zero
    where there is none.
    """

    @_internals.custom_gradient
    def stand_in(_: tf.Tensor) -> Any:
        scalar = tf.raw_ops.PlaceholderWithDefault(input=0.0, shape=None)
        return scalar, lambda g: None if g is None else passing(tf.broadcast_to(g, shape), g)

    return stand_in(source)


def differentiated_as(
    values: Sequence[tf.Tensor],
    function: Callable[..., Sequence[tf.Tensor]],
    operands: Callable[[], Sequence[tf.Tensor]],
    tokens: Sequence[tf.Tensor],
    last: tf.Tensor,
) -> list[tf.Tensor]:
    """`values`, with the derivatives of `function(*operands())`.

    Each operand has a token, but for the `last`. Neither callable runs unless a derivative is asked
    for, and none can be unless a tape is open or a function is being traced.
    """
    if tf.executing_eagerly() and not _internals.is_recording():
        return list(values)

    def one(index: int, value: tf.Tensor) -> tf.Tensor:
        def gradients(arriving: tf.Tensor) -> list[tf.Tensor | None]:
            sources = operands()
            with _internals.inner_tape(sources) as tape:
                result = function(*sources)[index]
            found = tape.gradient(result, sources, tf.convert_to_tensor(arriving))
            # In forward mode, the product broadcasts a token's scalar zero.
            return [None, *(None if g is None else g * tf.ones_like(g) for g in found)]

        return _internals.custom_gradient(lambda value, *_: (value, gradients))(value, *tokens)

    tokens = *tokens, token(last, tf.shape(last))
    return [one(*pair) for pair in enumerate(values)]
