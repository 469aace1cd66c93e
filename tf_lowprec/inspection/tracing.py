"""Looks at what a layer computes, by tracing it in float into a graph that never runs."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.weights import weight_scope

# Ops that pass values on unchanged.
_MOVES = frozenset(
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


def id_inputs(layer: keras.Layer, call: Callable[..., Any], args: Any, kwargs: Any) -> list[int]:
    """Finds the positions of float tensors that hold ids, among the flattened arguments.

    Keras inputs are float32 by default, so ids often arrive as floats. Rounding would turn them
    into other ids. They are told by being cast to an integer type.
    """
    if type(layer) is keras.layers.Embedding:
        return [0]
    is_embedding = isinstance(layer, keras.layers.Embedding)
    if type(layer).__module__.startswith("keras.") and not is_embedding:
        return []
    with in_float():
        args, kwargs = keras.tree.map_structure(
            lambda x: placeholder(x) if isinstance(x, tf.Tensor) else x, (args, kwargs)
        )
        # A layer that only runs eagerly is judged by the ops it made before it stopped.
        with contextlib.suppress(Exception):
            call(*args, **kwargs)
        return [i for i, x in enumerate(keras.tree.flatten((args, kwargs))) if holds_ids(x)]


def holds_ids(x: Any) -> bool:
    """Whether `x` is a float tensor that its graph casts to integers."""
    return is_float(x) and _becomes_integer(x)


def _becomes_integer(x: tf.Tensor) -> bool:
    moves = [op for op in x.consumers() if op.type in _MOVES]
    return any(y.dtype.is_integer or _becomes_integer(y) for op in moves for y in op.outputs)
