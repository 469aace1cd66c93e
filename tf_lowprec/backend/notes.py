"""Notes on traced tensors, from which later code can get at their values in less memory.

A graph drops the ops of a tensor that nothing reads. So code that follows a note pays nothing for
the tensor, and all other code finds it as it should be.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend.side_list import Listed
from tf_lowprec.formats.base import Format

T = TypeVar("T")
_NOTE = "tf_lowprec_note"
# A piece has at most so many rows, unless that would take more pieces than this.
_PIECE, _MOST_PIECES = 4096, 32


class OnGrid(NamedTuple):
    """Says that a weight's gradient is rounded to this format, so that mantissas can hold it.

    Attributes:
        parts: Those mantissas, if the gradient is decoded from them. Their shape may be another.
    """

    format: Format
    parts: Listed | None = None


class InPieces(NamedTuple):
    """Holds a table's gradient in fewer bytes, for each of the `pieces` of its rows.

    Attributes:
        waiting: The tensors that are kept until then.
        resumed: Takes tensors to wait for. What it returns makes the floats of the piece with an
            index, in new ops on each call.
    """

    waiting: list[tf.Tensor]
    resumed: Callable[[list[tf.Tensor]], Callable[[int], tf.Tensor]]


def pieces(count: int) -> list[slice]:
    """Cuts the rows of a table, or the classes of a head, into runs of about equal length."""
    number = min(-(-count // _PIECE), _MOST_PIECES)
    size = -(-count // (64 * number)) * 64  # TensorFlow copies a slice that is not aligned.
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def attach(x: tf.Tensor, note: object) -> tf.Tensor:
    if tf.is_symbolic_tensor(x):
        setattr(x, _NOTE, note)
    return x


def behind(x: Any, kind: type[T], *passes: str) -> T | None:
    """Finds a note of this kind on `x`, looking back through ops of the types that it `passes`."""
    while tf.is_symbolic_tensor(x) and x.graph is _internals.present_graph():
        if isinstance(note := getattr(x, _NOTE, None), kind):
            return note
        x = x.op.inputs[x.value_index] if x.op.type in passes else None
    return None


def grid_of(gradient: Any) -> OnGrid | None:
    """Finds `OnGrid` on a weight's gradient, or on the one that it is a copy of."""
    return behind(gradient, OnGrid, "Identity", "IdentityN")


def parts_of(gradient: Any) -> Listed | None:
    """Finds the mantissas that a weight's gradient is decoded from. They wait for what it does."""
    note, waits = behind(gradient, OnGrid, "Identity"), list[tf.Operation]()
    if note is None or note.parts is None:
        return None
    while gradient.op.type == "Identity":
        waits, gradient = waits + gradient.op.control_inputs, gradient.op.inputs[0]
    with tf.control_dependencies(waits):
        return note.parts._replace(values=tf.identity(note.parts.values)) if waits else note.parts
