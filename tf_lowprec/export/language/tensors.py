"""Reads weights as other runtimes lay them out, with a row for each output, a piece at a time."""

import dataclasses
import math
from collections.abc import Iterator

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec.export.adapters import Adapted
from tf_lowprec.export.weights import entry_of
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.weights.integer import IntegerWeight

_PIECE = 2**22  # Values.


@dataclasses.dataclass(frozen=True)
class Rows:
    """Some rows of a matrix: `values * steps`. The steps are powers of two, and broadcast."""

    values: np.ndarray
    steps: np.ndarray

    def floats(self) -> np.ndarray:
        return np.multiply(self.values, self.steps, dtype=np.float32)


@dataclasses.dataclass(frozen=True)
class Matrix:
    """A variable whose `inputs` axes become the columns, and whose other axes become the rows."""

    name: str
    variable: keras.Variable
    inputs: tuple[int, ...]
    adapted: Adapted | None

    @property
    def shape(self) -> tuple[int, int]:
        columns = math.prod(self.variable.shape[axis] for axis in self.inputs)
        return math.prod(self.variable.shape) // columns, columns

    def pieces(self) -> Iterator[Rows]:
        """Yields the rows with any adapters merged. A piece never cuts an attention head."""
        values, steps = self._stored()
        outputs = [axis for axis in range(values.ndim) if axis not in self.inputs]
        axis, count = outputs[0], values.shape[outputs[0]]
        size = max(1, _PIECE * count // values.size)

        def as_rows(x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
            is_by_row = all(x.shape[each] == 1 for each in self.inputs)
            sizes = [1 if is_by_row and i in self.inputs else n for i, n in enumerate(shape)]
            x = np.broadcast_to(x, sizes).transpose(*outputs, *self.inputs)
            return x.reshape(math.prod(x.shape[: len(outputs)]), -1)

        for start in range(0, count, size):
            at = (slice(None),) * axis + (slice(start, start + size),)
            rows = Rows(values[at], steps[at] if steps.shape[axis] > 1 else steps)
            if self.adapted:
                rows = Rows(_merged(self.adapted, rows.floats(), at), _ones(values))
            shape = rows.values.shape
            yield Rows(as_rows(rows.values, shape), as_rows(rows.steps, shape))

    def _stored(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the mantissas and steps of a fixed-point weight, and any other's floats."""
        if isinstance(self.variable, IntegerWeight):
            values, exponent = stored = self.variable.operands()[1]
            is_finite = stored.is_finite()
        else:
            entry = entry_of(self.name, self.variable)
            is_fixed = isinstance(getattr(self.variable, "format", None), DynamicFixedPoint)
            values, exponent = (entry.values, entry.exponent) if is_fixed else (entry.decoded(), 0)
            is_finite = np.isfinite(values).all()
        if not is_finite:
            raise ValueError(f"Weight {self.name!r} holds NaN or infinity, and cannot be exported.")
        values = np.asarray(memoryview(values) if values.dtype.is_integer else values)  # No copy.
        return values, np.ldexp(_ones(values), np.asarray(exponent))


@dataclasses.dataclass(frozen=True)
class Tensor:
    """A tensor of the exported file. Its rows are those of the `parts`, one after the other."""

    hub_name: str
    parts: tuple[Matrix, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        rows = sum(part.shape[0] for part in self.parts)
        return (rows, self.parts[0].shape[1]) if self.parts[0].inputs else (rows,)

    def pieces(self) -> Iterator[Rows]:
        return (rows for part in self.parts for rows in part.pieces())

    def floats(self) -> np.ndarray:
        return np.concatenate([rows.floats() for rows in self.pieces()]).reshape(self.shape)


def _ones(like: np.ndarray) -> np.ndarray:
    return np.ones((1,) * like.ndim, np.float32)


def _merged(adapted: Adapted, piece: np.ndarray, at: tuple[slice, ...]) -> np.ndarray:
    """Adds the adapters' share to the piece of their kernel that lies `at` these slices."""
    a, b = (weight.on_grid() for weight in adapted.weights[1:])
    a, b = (a, b[:, at[-1]]) if len(at) == piece.ndim else (a[at], b)
    return adapted.merged(tf.constant(piece), a, b).numpy()
