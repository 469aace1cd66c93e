"""Runs an update, or the accumulator's start, in stock ops that XLA compiles."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend.portable import in_place, rows, xla
from tf_lowprec.backend.sparse import Rows
from tf_lowprec.backend.updates import Gradient, State, Update
from tf_lowprec.formats.base import Encoded

# From this size on, the memory that XLA saves is worth compiling a computation that runs once.
_LARGE = 2**19


def spread(update: Update, weight: Encoded) -> Encoded:
    is_large = weight.values.shape.num_elements() >= _LARGE
    return xla.run(update.start, weight, jit=is_large, update=update)


def spread_on_first_step(
    spread: Callable[[Update, Encoded], Encoded],
    update: Update,
    state: State,
    coefficients: tf.Tensor,
) -> None:
    """Writes what a backend's `spread` gives, if the coefficients are those of the first step."""
    parts, is_first = in_place.leaves(state.accumulator), coefficients[2] != 0
    if update.keeps_shares:
        finer = tf.convert_to_tensor(state.weight.exponent) - (update.accumulator_bits - 1)
        return in_place.assign(parts[1:], [tf.where(is_first, finer, parts[1])])
    tf.cond(is_first, lambda: in_place.assign(parts, spread(update, state.weight)), lambda: None)


def update(
    update: Update, state: State, g: Gradient, coefficients: tf.Tensor, seed: Any, starts: bool
) -> tf.Tensor:
    if starts:
        spread_on_first_step(spread, update, state, coefficients)
    if isinstance(g, Rows):
        g = _padded(g, state.weight.values.shape[0])
        if update.only_rows:
            return rows.update(update, state, g, coefficients, seed)
    return in_place.run(_step, update, state, g, coefficients, seed)


def _step(update: Update, old: State, g: Gradient, *operands: Any) -> tuple[State, tf.Tensor]:
    """Updates every value. If the result is not finite, everything keeps its old value."""
    g = g.dense(old.weight.values.shape[0]) if isinstance(g, Rows) else g
    new = update.apply(update, old, g, *operands)
    finite = in_place.is_finite(new)
    new = in_place.as_stored(new, old)
    return in_place.mapped(lambda after, before: tf.where(finite, after, before), new, old), finite


def _padded(g: Rows, count: int) -> Rows:
    """Pads the rows to at least one, and to one of a few sizes, since XLA compiles for each."""
    length = g.ids.shape[0]
    if length and not tf.executing_eagerly():
        return g
    length = tf.size(g.ids)
    missing = tf.maximum(length if _internals.in_xla() else xla.bucket(length), 1) - length
    widths = [[0, missing]] + [[0, 0]] * (g.values.shape.rank - 1)
    values = tf.ensure_shape(tf.pad(g.values, widths), [None, *g.values.shape[1:]])
    return Rows(tf.pad(g.ids, widths[:1], constant_values=count), values)
