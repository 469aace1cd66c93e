"""Finds the mantissas behind the weight of a product in a layer's own code.

That code may have transposed, reshaped or sliced the weight. The same ops then run on its
mantissas. NumPy follows where the exponents go, on views that take no memory.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import tensorflow as tf

from tf_lowprec import _internals, backend
from tf_lowprec.formats.base import Encoded, Format
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.layout import Layout
from tf_lowprec.formats.precision import WIDE_BITS
from tf_lowprec.layers.call import Call, Read
from tf_lowprec.layers.fusion.record import Node, Record, shape_of, static_value

# A weight is followed through so many ops, such as a slice, a mask or a normalization.
_MOST_OPS = 12
_RESHAPES = "Reshape", "ExpandDims", "Squeeze"
_MOVES = *_RESHAPES, "Transpose", "StridedSlice", "Split", "SplitV", "Unpack"
_PRODUCTS = "MatMul", "BatchMatMul", "Einsum", "Conv", "Depthwise"


class Moved(NamedTuple):
    """A weight after ops that have only moved its values. Each op comes with the output taken."""

    read: Read
    steps: list[tuple[Node, int]]


def is_weight(call: Call, record: Record, x: Any, depth: int = _MOST_OPS) -> bool:
    """Whether `x` is a weight, or is computed from weights and from nothing that has samples."""
    if call.has_read(x):
        return True
    node = record.node_of(x) if depth else None
    if node is None or node.type == "GatherV2":
        return False
    floats = [y for y in node.inputs if tf.is_tensor(y) and tf.as_dtype(y.dtype).is_floating]
    weights = [y for y in floats if is_weight(call, record, y, depth - 1)]
    # A mask or noise has the weight's own shape.
    matrices = [] if node.type.startswith(_PRODUCTS) else [y for y in weights if y.shape.rank > 1]
    shapes = [(), *(tuple(y.shape) for y in matrices)]
    others = (y for y in floats if all(y is not weight for weight in weights))
    return bool(weights) and all(
        y.shape.rank is not None and tuple(y.shape) in shapes for y in others
    )


def is_masked(call: Call, record: Record, x: Any) -> bool:
    """Whether more than weights and scalars have gone into something that `is_weight`."""
    node = None if call.has_read(x) else record.node_of(x)
    inputs = [y for y in node.inputs if tf.is_tensor(y) and shape_of(y).rank] if node else []
    return any(
        is_masked(call, record, y)
        if is_weight(call, record, y)
        else tf.as_dtype(y.dtype).is_floating or y.dtype == tf.bool
        for y in inputs
    )


def moved(call: Call, record: Record, x: Any) -> Moved | None:
    """Finds the weight whose values `x` has, if only ops with known arguments have moved them."""
    steps: list[tuple[Node, int]] = []
    while not call.has_read(x):
        node = record.node_of(x, *_MOVES)
        if node is None or not x.shape.is_fully_defined():
            return None
        others = [y for i, y in enumerate(node.inputs) if i != _data_of(node)]
        if node.type not in _RESHAPES and any(static_value(y) is None for y in others):
            return None
        steps.insert(0, (node, [id(y) for y in node.outputs].index(id(x))))
        x = node.inputs[_data_of(node)]
    return Moved(call.read_behind(x), steps)


def integers(
    found: Moved | None, x: tf.Tensor, channels: Sequence[int], usual: DynamicFixedPoint
) -> tuple[Encoded, Format]:
    """Returns the weight `x` as mantissas with one exponent, or one for each of the `channels`.

    They are its own if it was only moved, and its exponents vary along no other axis. Otherwise it
    is rounded to the `usual` format at 16 bits. That holds 8-bit weights exactly while their steps
    differ by a factor of up to 256. The second result is the format.
    """
    shape, format = x.shape.as_list(), found and found.read.weight.format
    if found and isinstance(format, DynamicFixedPoint):
        values, exponent = cast(Any, found.read.integers())
        places = np.arange(math.prod(exponent.shape), dtype="int32").reshape(exponent.shape)
        places = np.broadcast_to(places, values.shape)
        for node, index in found.steps:
            inputs = [values if i == _data_of(node) else y for i, y in enumerate(node.inputs)]
            values = _internals.run_op(node.type, inputs, node.attribute)[index]
            values.set_shape(node.outputs[index].shape)
            places = _moved_in_numpy(places, node, index)
        others = [axis for axis, size in enumerate(shape) if axis not in channels and size > 1]
        if not any(places.strides[axis] for axis in others):
            kept = places[tuple(slice(None if a in channels else 1) for a in range(len(shape)))]
            return Encoded(tf.reshape(values, shape), _picked(exponent, kept)), format
    layout = Layout.of_channels(len(shape), *channels)
    format = DynamicFixedPoint(max(usual.bits, WIDE_BITS), per=usual.per)
    return backend.current().split(format, tf.stop_gradient(x), layout), format


def _picked(exponent: Any, places: np.ndarray) -> tf.Tensor:
    if not exponent.shape.rank:
        return exponent
    if np.array_equal(places.ravel(), np.arange(exponent.shape.num_elements())):
        return tf.reshape(exponent, places.shape)
    return tf.gather(tf.reshape(exponent, [-1]), places)


def _data_of(node: Node) -> int:
    """Returns the place among an op's inputs of the tensor that it moves."""
    return int(node.type == "Split")


def _moved_in_numpy(x: np.ndarray, node: Node, index: int) -> np.ndarray:
    """Computes one output of an op. Along axes where `x` repeats itself, a view does so too."""
    shape = shape_of(node.outputs[index]).as_list()
    given: list[Any] = [
        None if i == _data_of(node) or node.type in _RESHAPES else static_value(y)
        for i, y in enumerate(node.inputs)
    ]
    if node.type == "Transpose":
        return x.transpose(given[1])
    if node.type == "Unpack":
        return np.moveaxis(x, node.attribute("axis") or 0, 0)[index, ...]
    if node.type in ("Split", "SplitV"):
        axis = int(given[0 if node.type == "Split" else 2])
        return np.split(x, np.cumsum([y.shape[axis] for y in node.outputs]), axis)[index]
    if node.type == "StridedSlice":
        x = x[tuple(_index(node, i, *each) for i, each in enumerate(zip(*given[1:], strict=True)))]
    y = np.reshape(x, shape)
    if np.may_share_memory(x, y):
        return y
    for axis in range(y.ndim):  # A copy no longer shows where it repeats itself.
        y = first if ((first := y.take([0], axis)) == y).all() else y
    return np.broadcast_to(y, shape)


def _index(node: Node, place: int, begin: int, end: int, stride: int) -> Any:
    """Returns what stood at this place between the brackets of a slice."""

    def has(mask: str) -> bool:
        return bool((node.attribute(f"{mask}_mask") or 0) >> place & 1)

    if has("ellipsis") or has("new_axis"):
        return ... if has("ellipsis") else None
    if has("shrink_axis"):
        return int(begin)
    return slice(None if has("begin") else begin, None if has("end") else end, stride)
