"""What a tensor's axes mean to a format."""

import dataclasses
import math
from typing import Any, Self

import tensorflow as tf

PERIOD = 2**16
# Divided by `PERIOD`, these are the fractional parts of the golden ratio and of the roots of 3 and
# 2. One period is subtracted from the first two, so that their products fit an int32.
_PER_ROW, _PER_PIXEL, _PER_CHANNEL = 40503 - PERIOD, 47975 - PERIOD, 27145


@dataclasses.dataclass(frozen=True)
class Layout:
    """The axes that tell a tensor's rows apart, and those that tell its channels apart.

    An axis may be neither, as are the pixels of a convolution's input.

    Attributes:
        summed: The axes that a format's blocks run along, if not the last channel axis.
        is_stored: Whether the tensor is a weight, which is rounded again on every read.
    """

    rows: tuple[int, ...]
    channels: tuple[int, ...]
    summed: tuple[int, ...] = ()
    is_stored: bool = False

    @classmethod
    def vectors(cls, rank: int) -> Self:
        """Makes the default layout: channels index the last axis, and rows all the others."""
        axes = tuple(range(rank))
        return cls(axes[:-1], axes[-1:])

    @classmethod
    def samples(cls, rank: int) -> Self:
        """Makes the layout in which rows index the first axis, and channels the last."""
        return cls((0,), (rank - 1,))

    @classmethod
    def of_channels(cls, rank: int, *channels: int) -> Self:
        """Makes the layout in which channels index the given axes, and rows all the others."""
        channels = tuple(axis % rank for axis in channels)
        return cls(tuple(axis for axis in range(rank) if axis not in channels), channels)

    def in_usual_order(self, rank: int) -> tuple[list[int], Self]:
        """Sorts the axes so that rows come first and channels last, which changes no `pattern`.

        Returns their order, and the layout of a tensor that is transposed to it.
        """
        order = sorted(
            range(rank),
            key=lambda axis: (
                axis not in self.rows,
                axis in self.channels and axis not in self.rows,
            ),
        )
        rows, channels = (tuple(sorted(map(order.index, x))) for x in (self.rows, self.channels))
        return order, type(self)(rows, channels)

    def pattern(self, like: tf.Tensor) -> tf.Tensor:
        """Gives each position an int32 below `PERIOD`, in a pattern that is even along every axis.

        Dithering and the accumulator's start take their thresholds from it.
        It is `(40503 * row + 47975 * pixel + 27145 * channel) mod 65536`, where `pixel` counts
        through the other axes. Counting pixels as rows would leave each pixel of a 4 x 4 image with
        nine clusters of values across a batch, and so with a bias of its own.
        """
        # An embedding's rows are its channels. Its other axis then counts as pixels.
        channels = tuple(axis for axis in self.channels if axis not in self.rows)
        pixels = tuple(i for i in range(like.shape.rank) if i not in (*self.rows, *channels))
        terms = [(self.rows, _PER_ROW), (pixels, _PER_PIXEL), (channels, _PER_CHANNEL)]
        last = PERIOD - 1
        return sum((_count(like, axes) & last) * factor & last for axes, factor in terms) & last


def sizes_of(x: tf.Tensor) -> list[Any]:
    """Lists the size of each axis: an int where it is known, and otherwise a tensor."""
    if x.shape.is_fully_defined():
        return x.shape.as_list()
    found = zip(x.shape, tf.unstack(tf.shape(x), x.shape.rank), strict=True)
    return [own if size is None else size for size, own in found]


def sizes_to_reshape(x: tf.Tensor) -> list[Any]:
    """Does the same, but with -1 for a single unknown size. That adds no op to a graph."""
    sizes = x.shape.as_list()
    if sizes.count(None) > 1 or 0 in sizes:
        return sizes_of(x)
    return [-1 if size is None else size for size in sizes]


def layout_of(x: tf.Tensor, layout: Layout | None) -> Layout:
    """Returns `layout`, or the default one for `x` if it is `None`."""
    return Layout.vectors(x.shape.rank) if layout is None else layout


def _count(like: tf.Tensor, axes: tuple[int, ...]) -> tf.Tensor:
    """Numbers the indices of `axes`, in a tensor that broadcasts against `like`."""
    sizes = [size if i in axes else 1 for i, size in enumerate(sizes_of(like))]
    return tf.reshape(tf.range(math.prod(sizes)), sizes)
