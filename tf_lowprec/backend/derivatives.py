"""Gives derivatives of every order to values that were computed without any.

Forward mode needs nothing more: TensorFlow derives it by differentiating the gradient.
"""

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from tf_lowprec import _internals


def with_gradient_to(value: tf.Tensor, source: tf.Tensor) -> tf.Tensor:
    """Returns `value`, and sends the gradient that arrives at it to `source` unchanged."""

    @_internals.custom_gradient
    def straight(value: tf.Tensor, _: tf.Tensor) -> Any:
        return value, lambda g: (None, None if g is None else tf.convert_to_tensor(g))

    return straight(value, source)


def token(source: tf.Tensor, like: tf.Tensor | None = None) -> tf.Tensor:
    """Returns a scalar that passes a gradient on to `source`, which need then not stay in memory.

    The scalar has no static shape, and so may be given a gradient of any shape. Where there is no
    gradient TensorFlow gives it a scalar zero, which is broadcast to the shape of `like`, by
    default the source's. The graph of a step holds only what it uses, and needs no stand-in.
    """
    if _internals.in_step() or _internals.needs_no_gradient():
        return source
    shape = tf.shape(source if like is None else like)

    @_internals.custom_gradient
    def stand_in(_: tf.Tensor) -> Any:
        scalar = tf.raw_ops.PlaceholderWithDefault(input=0.0, shape=None)
        return scalar, lambda g: g if g is None else with_gradient_to(tf.broadcast_to(g, shape), g)

    return stand_in(source)


def link(source: tf.Tensor) -> tf.Tensor:
    """Returns what takes the gradient of `source`, so that a step need not compute `source`."""
    if not _internals.only_tapes_differentiate():
        return source
    scalar = tf.raw_ops.PlaceholderWithDefault(input=0.0, shape=None)
    return _internals.with_other_gradient([scalar], [source], lambda g: [g])[0]


def as_gradients_of(
    function: Callable[..., tf.Tensor],
    gradients: Sequence[tf.Tensor],
    dy: tf.Tensor,
    kept: Any,
    decode: Callable[..., Sequence[tf.Tensor]],
    tokens: Sequence[tf.Tensor],
) -> list[tf.Tensor]:
    """Returns the `gradients` that a kernel has computed, made differentiable.

    They get the derivatives of the float32 gradients of `function(*operands) + bias`. Neither
    callable runs unless such a derivative is asked for.

    Args:
        function: What the kernel has differentiated, in stock ops.
        gradients: Those of the operands, and if there is one of the bias along the last axis.
        dy: The gradient of the result, from which they were computed.
        kept: What the forward pass has kept: a tuple of tensors, which may be nested.
        decode: Takes the parts of `kept`, and returns the operands in float32.
        tokens: A `token` for each of the original operands.
    """
    if not _internals.may_be_differentiated():
        return list(gradients)
    # A derivative of this graph cannot reach back into the forward graph, so it is given copies.
    kept, tokens = tf.nest.map_structure(
        lambda x: x if x is None else tf.identity(x), (kept, tokens)
    )

    def one(index: int, value: tf.Tensor) -> tf.Tensor:
        def derivatives(arriving: tf.Tensor) -> list[tf.Tensor | None]:
            operands = list(map(with_gradient_to, decode(*kept), tokens))
            g = tf.identity(dy)  # In a loop's gradient, a tape cannot follow the original.
            with _internals.inner_tape([*operands, g]) as outer:
                with _internals.inner_tape(operands) as inner:
                    y = function(*operands)
                sums = tf.reduce_sum(g, list(range(y.shape.rank - 1)))
                in_float = [*inner.gradient(y, operands, g), sums][index]
            found = outer.gradient(in_float, [*operands, g], tf.convert_to_tensor(arriving))
            # In forward mode, multiplying by ones broadcasts a token's scalar zero.
            return [None, *(None if x is None else x * tf.ones_like(x) for x in found)]

        return _internals.custom_gradient(lambda value, *_: (value, derivatives))(
            value, *all_tokens
        )

    all_tokens = *tokens, token(dy)
    return [one(*pair) for pair in enumerate(gradients)]


def by_kernels(
    forward: Callable[..., Sequence[tf.Tensor]],
    backward: Callable[..., Any],
    function: Callable[..., tf.Tensor],
    decode: Callable[..., Sequence[tf.Tensor]],
    *inputs: tf.Tensor,
) -> tf.Tensor:
    """Computes a result and its gradient in two kernels, and higher derivatives in stock ops.

    Args:
        forward: Takes the inputs. It returns the result, and then what it keeps for the gradient.
        backward: Takes the result's gradient and what was kept. It returns each input's gradient.
        function, decode: As in `as_gradients_of`.
        inputs: One or two operands, and then any bias.
    """
    tokens, shapes = list(map(token, inputs[:2])), [x.shape for x in inputs]

    @_internals.custom_gradient
    def run(*inputs: tf.Tensor) -> Any:
        y, *kept = forward(*map(_internals.detached, inputs))
        shape = y.shape

        def gradients(dy: tf.Tensor) -> list[tf.Tensor]:
            dy = tf.convert_to_tensor(dy)
            dy.set_shape(shape)
            exact = tf.nest.flatten(backward(_internals.detached(dy), *kept))
            for g, own in zip(exact, shapes, strict=True):
                g.set_shape(own)
            return as_gradients_of(function, exact, dy, kept, decode, tokens)

        return y, gradients

    return run(*inputs)
