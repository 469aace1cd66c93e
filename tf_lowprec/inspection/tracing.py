"""Looks at what a layer computes, by tracing it in float into a graph that never runs."""

import contextlib
from collections.abc import Iterator
from typing import Any

import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.weights import weight_scope

# Ops that pass values on unchanged.
MOVES = frozenset(
    ["Cast", "ConcatV2", "ExpandDims", "Identity", "Pack", "Reshape", "Round", "Slice", "Split"]
    + ["SplitV", "Squeeze", "StridedSlice", "Transpose", "Unpack"]
)


@contextlib.contextmanager
def in_float() -> Iterator[None]:
    with _internals.scratch_graph(), weight_scope.Scope(weight_scope.FLOAT):
        yield


def placeholder(spec: Any) -> tf.Tensor:
    return tf.compat.v1.placeholder(spec.dtype, spec.shape)


def is_float(x: Any) -> bool:
    return isinstance(x, tf.Tensor) and x.dtype.is_floating


def holds_ids(x: Any) -> bool:
    """Whether `x` is a float tensor that its graph casts to integers."""
    return is_float(x) and _becomes_integer(x)


def _becomes_integer(x: tf.Tensor) -> bool:
    moves = [op for op in x.consumers() if op.type in MOVES]
    return any(y.dtype.is_integer or _becomes_integer(y) for op in moves for y in op.outputs)
