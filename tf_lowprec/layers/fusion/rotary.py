"""Recognizes a rotary position embedding: `x * cosines + concat([-b, a]) * sines`.

`a` and `b` are the halves of the last axis of `x`.
"""

import itertools
from typing import Any

import tensorflow as tf

from tf_lowprec import _internals, backend
from tf_lowprec.layers.fusion import sizes
from tf_lowprec.layers.fusion.record import Node, Record, is_axis, shape_of


def rotation(record: Record, node: Node) -> tf.Tensor | None:
    """A pattern for the sum of the two products, on a tensor with four axes."""
    y = node.outputs[0]
    if node.type not in ("AddV2", "Add") or not sizes.is_worth_it(y) or y.shape.rank != 4:
        return None
    products = [p for x in node.inputs if (p := record.node_of(x, "Mul")) is not None]
    for plain, turned in itertools.permutations(products, 2):
        orders = (itertools.permutations(each.inputs) for each in (plain, turned))
        for (x, cosines), (halves, sines) in itertools.product(*orders):
            if _source_of(record, halves) is not x or list(shape_of(x)) != list(y.shape):
                continue
            if all(_is_table(table, y) for table in (cosines, sines)):
                return _rotated(*map(record.resolve, (x, cosines, sines)))
    return None


def _source_of(record: Record, halves: Any) -> tf.Tensor | None:
    """Returns the tensor whose halves were exchanged to make this one, with the first negated."""
    if (joining := record.node_of(halves, "ConcatV2")) is not None:
        parts, is_last = joining.inputs[:-1], is_axis(joining.inputs[-1], 3, 4)
    elif (reshape := record.node_of(halves, "Reshape")) and (
        joining := record.node_of(reshape.inputs[0], "Pack")
    ):
        parts, is_last = joining.inputs, is_axis(joining.attribute("axis") or 0, 3, 5)
    else:
        return None
    negation = record.node_of(parts[0], "Neg") if is_last and len(parts) == 2 else None
    split = negation and record.node_of(negation.inputs[0], "Split")
    if not (negation and split and is_axis(split.inputs[0], 3, 4)):
        return None
    is_exchange = list(map(id, split.outputs)) == [id(parts[1]), id(negation.inputs[0])]
    x = split.inputs[1]
    return (
        x if is_exchange and sizes.is_float32(x) and list(x.shape) == list(halves.shape) else None
    )


def _is_table(table: Any, y: tf.Tensor) -> bool:
    is_whole = sizes.is_float32(table) and table.shape.rank and table.shape[-1] == y.shape[-1]
    return bool(is_whole and y.shape[-1]) and not _internals.may_need_gradient(table)


def _rotated(x: tf.Tensor, *tables: tf.Tensor) -> tf.Tensor:
    tables = tuple(t if t.shape.rank == 4 else t[(None,) * (4 - t.shape.rank)] for t in tables)
    shape = x.shape
    for table in tables:  # A size that is not known may be 1 in `x`, and larger in a table.
        if any(own is None and other != 1 for own, other in zip(shape, table.shape, strict=True)):
            both = tf.broadcast_dynamic_shape(tf.shape(x), tf.shape(table))
            x = tf.ensure_shape(tf.broadcast_to(x, both), shape)
    return backend.current().rotate(x, *tables)
