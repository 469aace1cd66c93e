"""Keeps a language model's cache in pieces while it generates, so that no token copies it.

keras-hub stacks the keys and values of all layers into one tensor. For each token it slices that,
writes one position into a copy of each slice, and stacks them again. Here the loop carries the
slices. The stack is still traced for whoever reads it, and a graph drops it if nobody does.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from tf_lowprec import _internals


class _Stack(NamedTuple):
    """How a tensor was stacked: along this axis, from parts that may be stacks themselves."""

    axis: int
    parts: list["_Stack | None"]


def run_loop(own: Callable[..., Any], cond: Any, body: Any, *args: Any, **kwargs: Any) -> Any:
    """Stands in for a sampler's method of that name."""
    # XLA updates in place by itself, and has no kernel for the op that does so here.
    if tf.executing_eagerly() or _internals.in_xla() or "loop_vars" not in kwargs:
        return own(cond, body, *args, **kwargs)
    start = kwargs["loop_vars"]
    stacks = list(map(_stack_behind, keras.tree.flatten(start)))

    def apart(values: Any) -> tuple[Any, ...]:
        return tuple(map(_apart, stacks, keras.tree.flatten(values)))

    def whole(pieces: Sequence[Any]) -> Any:
        return keras.tree.pack_sequence_as(start, list(map(_whole, stacks, pieces)))

    def step(*pieces: Any) -> tuple[Any, ...]:
        with _internals.on_each_op(_without_a_copy), _internals.sharing_sizes():
            return apart(body(*whole(pieces)))

    kwargs["loop_vars"] = apart(start)
    return whole(own(lambda *pieces: cond(*whole(pieces)), step, *args, **kwargs))


def _pack_of(x: Any) -> tf.Operation | None:
    """Finds the op that has stacked `x`, if one has."""
    while tf.is_symbolic_tensor(x) and x.op.type == "Identity":
        x = x.op.inputs[0]
    return x.op if tf.is_symbolic_tensor(x) and x.op.type == "Pack" and x.shape.rank else None


def _axis_of(pack: tf.Operation) -> int:
    return int(pack.get_attr("axis") % pack.outputs[0].shape.rank)


def _stack_behind(x: Any) -> _Stack | None:
    pack = _pack_of(x)
    return pack and _Stack(_axis_of(pack), list(map(_stack_behind, pack.inputs)))


def _apart(stack: _Stack | None, x: Any) -> Any:
    if stack is None:
        return x
    pack, count = _pack_of(x), len(stack.parts)
    is_same = pack and _axis_of(pack) == stack.axis and len(pack.inputs) == count
    parts = pack.inputs if pack and is_same else tf.unstack(x, count, stack.axis)
    return tuple(map(_apart, stack.parts, parts))


def _whole(stack: _Stack | None, pieces: Any) -> Any:
    return pieces if stack is None else tf.stack(list(map(_whole, stack.parts, pieces)), stack.axis)


def _without_a_copy(type: str, inputs: Any, attribute: Any, outputs: Any) -> list[tf.Tensor] | None:
    """Replaces a slice of a stack by its part, and an update of a copy by one in place."""
    if type == "StridedSlice" and (pack := _pack_of(inputs[0])):
        index = _index_along(_axis_of(pack), inputs, attribute)
        return None if index is None else [pack.inputs[index]]
    if type != "XlaDynamicUpdateSlice" or None in (inputs[0].shape.rank, inputs[1].shape.rank):
        return None
    x, update, begin = inputs
    size = tf.shape(update, begin.dtype)
    begin = tf.clip_by_value(begin, 0, tf.shape(x, begin.dtype) - size)  # XLA's op does so too.
    y = tf.raw_ops.TensorStridedSliceUpdate(
        input=x, begin=begin, end=begin + size, strides=tf.ones_like(begin), value=update
    )
    y.set_shape(outputs[0].shape)
    return [y]


def _index_along(axis: int, inputs: Any, attribute: Any) -> int | None:
    """Returns `i` if the slice takes index `i` along the axis, and all along the others."""
    begin, strides = tf.get_static_value(inputs[1]), tf.get_static_value(inputs[3])
    if begin is None or strides is None or (strides != 1).any() or attribute("new_axis_mask"):
        return None
    others, ellipsis = (1 << len(begin)) - 1 - (1 << axis), attribute("ellipsis_mask")
    is_whole = attribute("begin_mask") & attribute("end_mask") | ellipsis == others
    is_placed = attribute("shrink_axis_mask") == 1 << axis and not 0 < ellipsis < 1 << axis
    return int(begin[axis]) if is_whole and is_placed else None
