"""Gradients that wait in fewer bytes than floats, and are decoded one block of rows at a time."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Self

import keras
import tensorflow as tf

from tf_lowprec import backend
from tf_lowprec.backend import notes
from tf_lowprec.optimizers import gradients
from tf_lowprec.weights.integer import IntegerWeight
from tf_lowprec.weights.variables import weight_of

LEAST_SIZE = 2**16


@dataclasses.dataclass(frozen=True)
class Blocks:
    """A dense gradient.

    Attributes:
        rows: The rows of each block. Together they are all.
        decode: Makes the floats of the block with this index, in new ops on each call.
        known: Its `half_square`, if it was taken before the gradient was packed.
    """

    rows: list[slice]
    decode: Callable[[int], tf.Tensor]
    known: tf.Tensor | None = None

    def mapped(self, function: Callable[[tf.Tensor], tf.Tensor]) -> Self:
        return type(self)(self.rows, lambda index: function(self.decode(index)))

    def each(self, function: Callable[[slice, tf.Tensor], tf.Tensor], turn: list[Any]) -> list[Any]:
        """Calls the function on each block. TensorFlow would otherwise decode them all at once.

        `turn` holds what the first block waits for. It is left with the last one's result.
        """
        results = []
        for index, rows in enumerate(self.rows):
            with tf.control_dependencies(turn):
                block = self.decode(index)
            with tf.control_dependencies([block]):
                turn[:] = [function(rows, block)]
            results += turn
        return results

    def half_square(self, turn: list[Any]) -> tf.Tensor:
        """Computes half the squared norm."""
        if self.known is not None:
            return self.known
        return functools.reduce(tf.add, self.each(lambda _, block: tf.nn.l2_loss(block), turn))


def is_large(variable: keras.Variable) -> bool:
    """Whether this is an integer weight whose float gradient is worth not holding."""
    is_integer = isinstance(weight_of(variable), IntegerWeight)
    return is_integer and math.prod(variable.shape) >= LEAST_SIZE


def of_tied_table(gradient: Any, variable: keras.Variable) -> Blocks | None:
    """Recognizes the gradient that a head has left in pieces, plus the rows that were looked up."""
    whole, sparse = gradients.dense_and_rows(gradient)
    if (note := notes.behind(whole, notes.InPieces)) is None:
        return None
    pieces, looked_up = notes.pieces(variable.shape[0]), [values for values, _ in sparse]
    of_head = note.resumed(looked_up)

    def decode(index: int) -> tf.Tensor:
        with tf.control_dependencies(looked_up):  # These come last.
            block, rows = of_head(index), pieces[index]
        for values, ids in sparse:
            own = tf.where((ids >= rows.start) & (ids < rows.stop))
            block = tf.raw_ops.ScatterNdNonAliasingAdd(  # Unlike the usual op, it works in place.
                input=block,
                indices=tf.gather_nd(ids, own)[:, None] - rows.start,
                updates=tf.gather_nd(values, own),
            )
        return block

    return Blocks(pieces, decode)


def packed(gradient: Any, variable: keras.Variable) -> Blocks | None:
    """Keeps only the mantissas of a gradient that a layer has rounded."""
    if (note := notes.grid_of(gradient)) is None:
        return None
    chosen = backend.for_updates()
    parts = chosen.split(note.format, gradient, weight_of(variable).layout)  # type: ignore[union-attr]
    half = backend.after(parts.values, tf.nn.l2_loss(gradient))
    return Blocks([slice(0, variable.shape[0])], lambda _: chosen.decode(parts), half)
