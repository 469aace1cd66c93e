"""Makes up inputs for a model: white noise, ids that its tables have, and ones for a mask.

They are the same on every run, so that a conversion repeats, and all workers choose alike.
"""

from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec.inspection import tracing
from tf_lowprec.measure import portions
from tf_lowprec.measure.trace import Trace

# An axis that the model leaves free gets the first of these sizes that it takes.
_LENGTHS, _SIDES = (64, 8, 1, 256, 1024), (128, 224, 32, 256)
_LEAST_SAMPLES, _MOST_SAMPLES = 2, 32
_LOOKUPS = ("GatherV2", "ResourceGather")


class MadeUp:
    """Learns from a trace what the model's inputs are, and keeps nothing of its graph."""

    def __init__(self, traced: Trace) -> None:
        self._specs = traced.specs
        self._tables = [min(_tables_reached(x), default=0) for x in traced.inputs]

    def batches(self, model: keras.Model) -> Iterator[Any]:
        """Yields a batch for each size that is worth trying."""
        flat = keras.tree.flatten(self._specs)
        if not all(type(spec) is tf.TensorSpec and spec.shape.rank for spec in flat):
            return
        sizes = _SIDES if max(spec.shape.rank for spec in flat) == 4 else _LENGTHS
        for size in sizes[: 1 if all(s.shape[1:].is_fully_defined() for s in flat) else None]:
            fit = portions.at_once(model, self._batch(1, size))
            yield self._batch(min(max(fit, _LEAST_SAMPLES), _MOST_SAMPLES), size)

    def _batch(self, count: int, size: int) -> Any:
        rng, arrays = np.random.default_rng(0), []
        for spec, rows in zip(keras.tree.flatten(self._specs), self._tables, strict=True):
            shape = [spec.shape[0] or count, *(n or size for n in spec.shape[1:])]
            if spec.dtype == tf.string:
                values = np.full(shape, "1", object)
            elif rows:
                # Tokenizers give their commonest tokens the lowest ids.
                values = np.floor(rows ** rng.random(shape))
                values = np.minimum(values, rows - 1)
            else:
                values = rng.standard_normal(shape) if spec.dtype.is_floating else np.ones(shape)
            arrays.append(tf.constant(values.astype(spec.dtype.as_numpy_dtype), spec.dtype))
        return keras.tree.pack_sequence_as(self._specs, arrays)


def _tables_reached(x: tf.Tensor) -> Iterator[int]:
    """Yields the number of rows of each table in which `x` is looked up."""
    stack, seen = [x], set[tf.Operation]()
    while stack:
        x = stack.pop()
        for op in set(x.consumers()) - seen:
            places = [i for i, y in enumerate(op.inputs) if y is x]
            if op.type in _LOOKUPS and places == [1] and op.outputs[0].dtype.is_floating:
                yield from filter(None, op.inputs[0].shape[:1] if op.inputs[0].shape.rank else ())
            elif _passes_on(op, places):
                seen.add(op)
                stack += op.outputs


def _passes_on(op: tf.Operation, places: list[int]) -> bool:
    """Whether ids that go into these places of the op come out as ids."""
    if op.type in ("Select", "SelectV2"):
        return places != [0]
    return op.type in tracing.MOVES and (0 in places or op.type in ("ConcatV2", "Pack"))
