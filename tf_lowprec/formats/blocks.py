"""Exponents that belong to blocks of 32 neighbouring values."""

import math
from collections.abc import Sequence

import tensorflow as tf

from tf_lowprec.formats import bits
from tf_lowprec.formats.layout import Layout, sizes_of

SIZE = 32


def axes(rank: int, layout: Layout | None) -> range:
    """Returns the neighbouring axes that blocks run along, as if they were one, if any."""
    wanted = (layout.summed or layout.channels[-1:]) if layout else ()
    first = last = max(wanted, default=rank - 1)
    while first - 1 in wanted:
        first -= 1
    return range(max(first, 0), last + 1)


def exponent_shape(shape: Sequence[int], layout: Layout | None) -> tuple[int, ...]:
    along = axes(len(shape), layout)
    if not along:
        return ()
    count = -(-math.prod(shape[along.start : along.stop]) // SIZE)
    return (*shape[: along.start], count, *shape[along.stop :])


def merged(x: tf.Tensor, layout: Layout | None) -> tuple[tf.Tensor, int]:
    """Merges the axes that blocks run along into one. Returns the tensor and that axis."""
    along, sizes = axes(x.shape.rank, layout), sizes_of(x)
    if len(along) > 1:
        length = math.prod(sizes[along.start : along.stop])
        x = tf.reshape(x, [*sizes[: along.start], length, *sizes[along.stop :]])
    return x, along.start


def largest_exponents(x: tf.Tensor, axis: int) -> tf.Tensor:
    """Finds the `bits.largest_exponent` of each block along `axis`. The last may be shorter."""
    if not x.shape.rank:
        return bits.largest_exponent(x)
    sizes = sizes_of(x)
    length, count = sizes[axis], (sizes[axis] + SIZE - 1) // SIZE
    if x.shape[axis] is not None and 0 < length <= SIZE:
        return bits.largest_exponent(x, apart=tuple(i for i in range(x.shape.rank) if i != axis))
    if x.shape[axis] is None or length % SIZE:
        x = tf.pad(x, [[0, count * SIZE - length if i == axis else 0] for i in range(len(sizes))])
    x = tf.reshape(x, [*sizes[:axis], count, SIZE, *sizes[axis + 1 :]])
    top = bits.largest_exponent(x, apart=tuple(i for i in range(x.shape.rank) if i != axis + 1))
    return tf.squeeze(top, axis + 1)


def broadcast(of_blocks: tf.Tensor, like: tf.Tensor, axis: int) -> tf.Tensor:
    """Repeats the value of each block along `axis`, so that it broadcasts against `like`."""
    if not like.shape.rank or of_blocks.shape[axis] == 1:
        return of_blocks
    sizes = sizes_of(of_blocks)
    before, count, after = sizes[:axis], sizes[axis], sizes[axis + 1 :]
    each = tf.broadcast_to(tf.expand_dims(of_blocks, axis + 1), [*before, count, SIZE, *after])
    whole = tf.reshape(each, [*before, count * SIZE, *after])
    return whole[(*[slice(None)] * axis, slice(sizes_of(like)[axis]))]


def fitted(shared: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
    """Makes stored exponents broadcast against their values. The shapes show where blocks run."""
    if shared.shape.rank and shared.shape.rank == values.shape.rank:
        for axis, (few, many) in enumerate(zip(shared.shape, values.shape, strict=True)):
            if few and many and 1 < few < many:
                return broadcast(shared, values, axis)
    return shared
