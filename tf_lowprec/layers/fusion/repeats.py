"""Recognizes `tf.repeat`, which adds an axis, tiles it, and merges it with the one before it."""

import tensorflow as tf

from tf_lowprec.layers.fusion.record import Record, is_axis, shape_of, static_value


def unrepeated(record: Record, x: tf.Tensor, axis: int) -> tf.Tensor | None:
    """Returns the tensor whose slices along `axis` were each repeated to make `x`, or `None`."""
    reshape = record.node_of(x, "Reshape")
    tile = reshape and record.node_of(reshape.inputs[0], "Tile")
    expand = tile and record.node_of(tile.inputs[0], "ExpandDims")
    packed = tile and record.node_of(tile.inputs[1], "Pack")
    if not (tile and expand and packed) or shape_of(expand.inputs[0]).rank != x.shape.rank:
        return None
    source, others = expand.inputs[0], [*packed.inputs[: axis + 1], *packed.inputs[axis + 2 :]]
    sizes, count = list(shape_of(source)), tile.outputs[0].shape[axis + 1]
    if not (is_axis(expand.inputs[1], axis + 1, len(sizes) + 1) and sizes[axis] and count):
        return None
    sizes[axis] *= count
    is_repeat = sizes == list(x.shape) and all(static_value(n) == 1 for n in others)
    return source if is_repeat and isinstance(source, tf.Tensor) else None
