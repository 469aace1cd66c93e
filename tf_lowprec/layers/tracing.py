"""Looks at what a layer computes, by tracing it in float into a graph that never runs."""

import contextlib
from collections.abc import Iterator
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.layers import call

# Ops that pass values on unchanged.
_MOVES = frozenset(
    ["Cast", "ConcatV2", "ExpandDims", "Identity", "Pack", "Reshape", "Round", "Slice", "Split"]
    + ["SplitV", "Squeeze", "StridedSlice", "Transpose", "Unpack"]
)


@contextlib.contextmanager
def in_float() -> Iterator[None]:
    with _internals.scratch_graph(), call.inference(call.Inference(lambda w: w.stored(), False)):
        yield


def placeholder(spec: Any) -> tf.Tensor:
    return tf.compat.v1.placeholder(spec.dtype, spec.shape)


def index_inputs(site: Any, arguments: Any) -> list[int]:
    """The positions, among the flattened arguments, of float tensors that hold ids.

    Keras inputs are float32 by default, so ids often arrive as floats. Rounding would turn them
    into other ids. They are told by being cast to an integer type.
    """
    cls = type(site.layer)
    if cls is keras.layers.Embedding:
        return [0]
    if cls.__module__.startswith("keras.") and not isinstance(site.layer, keras.layers.Embedding):
        return []
    leaves = keras.tree.flatten(arguments)
    key = tuple(x.dtype if tf.is_tensor(x) else x is True for x in leaves)
    if key not in site.index_inputs:
        site.index_inputs[key] = _trace_index_inputs(site, arguments, leaves)
    return site.index_inputs[key]


def _trace_index_inputs(site: Any, arguments: Any, leaves: list[Any]) -> list[int]:
    with in_float():
        inputs = [placeholder(x) if isinstance(x, tf.Tensor) else x for x in leaves]
        args, kwargs = keras.tree.pack_sequence_as(arguments, inputs)
        # A layer that only runs eagerly is judged by the ops it made before it stopped.
        with contextlib.suppress(Exception):
            site.layer.call(*args, **kwargs)
        return [i for i, x in enumerate(inputs) if holds_ids(x)]


def holds_ids(x: Any) -> bool:
    """Whether `x` is a float tensor that its graph casts to integers."""
    return call.is_float(x) and _becomes_integer(x)


def _becomes_integer(x: tf.Tensor) -> bool:
    moves = [op for op in x.consumers() if op.type in _MOVES]
    return any(y.dtype.is_integer or _becomes_integer(y) for op in moves for y in op.outputs)
