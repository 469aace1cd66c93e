"""Writes a layer's arithmetic as one `Product`, with its operands' axes rearranged to suit it."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from tf_lowprec.backend.interface import Formats, Kind, Product, Window
from tf_lowprec.formats.layout import sizes_of, sizes_to_reshape
from tf_lowprec.inspection import einsum, kinds


@dataclasses.dataclass(frozen=True)
class Grouping:
    """Rearranges a tensor with an axis for each of `letters` into one with an axis for each group.

    The default leaves any tensor as it is. `sizes` are those of the letters, and one may be -1.
    """

    letters: str = ""
    groups: Sequence[str] = ()
    sizes: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def order(self) -> str:
        """The letters as they come in the groups."""
        return "".join(self.groups)

    @property
    def transposes(self) -> bool:
        """Whether the values come in another order."""
        return self.order != self.letters

    def merge(self, x: tf.Tensor) -> tf.Tensor:
        """Rearranges `x`, whose axes may also have size 1. A scalar stays a scalar."""
        x = _transposed(x, self.letters, self.order) if x.shape.rank else x
        if not x.shape.rank or all(len(group) == 1 for group in self.groups):
            return x
        known = dict(zip(self.order, x.shape, strict=True))
        is_free = [any(known[a] is None for a in group) for group in self.groups]
        if sum(is_free) > 1 or 0 in known.values():
            known, is_free = dict(zip(self.order, sizes_of(x), strict=True)), [False] * len(is_free)
        pairs = zip(self.groups, is_free, strict=True)
        return tf.reshape(x, [-1 if free else math.prod(known[a] for a in g) for g, free in pairs])

    def unmerge(self, x: tf.Tensor) -> tf.Tensor:
        """Undoes `merge`."""
        if any(len(group) != 1 for group in self.groups):
            x = tf.reshape(x, [self.sizes[letter] for letter in self.order])
        return _transposed(x, self.order, self.letters)


class Form(NamedTuple):
    """A layer's result as `y.unmerge(product.function(x.merge(input), w.merge(kernel)))`."""

    product: Product
    x: Grouping = Grouping()
    w: Grouping = Grouping()
    y: Grouping = Grouping()

    def takes_bias(self, shape: Sequence[int]) -> bool:
        """Whether a bias of this shape is a vector along the last axis of the product's result."""
        if self.product.kind != "matrix":
            return self.product.window is not None
        columns = tuple(self.y.sizes[letter] for letter in self.y.groups[-1])
        return tuple(shape) == columns and self.y.order == self.y.letters


def kind_of(layer: keras.Layer) -> Kind:
    """Returns the kind of a dense or convolutional layer's product."""
    if isinstance(layer, kinds.DENSE):
        groups = groups_of(*_letters(layer, rank=52))  # Any rank that fits gives the same answer.
        return "matrix" if groups and not groups[0] else "other"
    return "depthwise" if isinstance(layer, kinds.DEPTHWISE) else "convolution"


def ends_as_its_kernel(layer: keras.Layer) -> bool:
    """Whether the layer's product is a plain one whose last axis is also that of the kernel."""
    if kind_of(layer) != "matrix":
        return not isinstance(layer, (*kinds.DENSE, *kinds.TRANSPOSED)) and layer.groups == 1
    letters = _letters(layer, rank=52)
    return groups_of(*letters)[-1].endswith(letters[1][-1])


def of_layer(layer: keras.Layer, x: tf.Tensor, w_shape: Any, formats: Formats) -> Form:
    """Returns the form of a dense or convolutional layer's call on `x`."""
    if not isinstance(layer, kinds.DENSE):
        return _of_convolution(layer, x, formats)
    if kind_of(layer) == "other":
        return Form(Product(functools.partial(tf.einsum, layer.equation), "other", formats))
    return of_einsum(_letters(layer, x.shape.rank), sizes_to_reshape(x), w_shape, formats)


def of_einsum(letters: tuple[str, str, str], x_shape: Any, w_shape: Any, formats: Formats) -> Form:
    """Returns the form of an einsum that is a matrix product, or a batch of them."""
    batch, rows, summed, columns = groups_of(*letters)
    sizes = dict(zip(letters[0] + letters[1], [*x_shape, *w_shape], strict=True))
    pairs = zip(letters, [(rows, summed), (summed, columns), (rows, columns)], strict=True)
    groupings = [Grouping(own, (batch, *two) if batch else two, sizes) for own, two in pairs]
    return Form(Product(tf.matmul, "batched" if batch else "matrix", formats), *groupings)


def with_weight(letters: tuple[str, str, str], x_shape: Any, w_shape: Any) -> Form:
    """Does what `of_einsum` does, with rows that may have exponents, and seldom transposes `w`.

    The product has no formats yet, since that of `w` depends on its form.
    """
    form = of_einsum(letters, x_shape, w_shape, ())
    batch, rows, summed, columns = groups_of(*letters)
    if batch:
        x, y = (
            dataclasses.replace(each, groups=(batch + rows, each.groups[-1]))
            for each in (form.x, form.y)
        )
        return Form(Product(_dealt_out, "batched", ()), x, form.w, y)
    if letters[1] != columns + summed or not (columns and summed):
        return form
    function = functools.partial(tf.matmul, transpose_b=True)
    w = dataclasses.replace(form.w, groups=(columns, summed))
    return Form(Product(function, "matrix", (), is_transposed=True), form.x, w, form.y)


def _dealt_out(x: tf.Tensor, w: tf.Tensor) -> tf.Tensor:
    """Multiplies each of the matrices `w` by an equal share of the rows of `x`."""
    count, terms, columns = w.shape
    return tf.reshape(tf.matmul(tf.reshape(x, [count, -1, terms]), w), [-1, columns])


def _letters(layer: keras.Layer, rank: int) -> tuple[str, str, str]:
    return einsum.letters(getattr(layer, "equation", "...a,ab->...b"), rank)


def groups_of(x: str, w: str, y: str) -> tuple[str, ...]:
    """Sorts an einsum's letters into the batch, the rows, the summed axes and the columns.

    It returns nothing if a letter is repeated in one tensor, or occurs in only one.
    """
    if any(x.count(a) > 1 or w.count(a) > 1 or (x + w + y).count(a) < 2 for a in x + w):
        return ()
    batch = "".join(a for a in y if a in x and a in w)
    rows, columns = ("".join(a for a in y if a not in other) for other in (w, x))
    return batch, rows, "".join(a for a in x if a not in y), columns


def _of_convolution(layer: keras.Layer, x: tf.Tensor, formats: Formats) -> Form:
    strides, dilation = tuple(layer.strides), tuple(layer.dilation_rate)
    is_causal, is_first = layer.padding == "causal", layer.data_format == "channels_first"
    padding = "valid" if is_causal else layer.padding
    is_transposed = isinstance(layer, kinds.TRANSPOSED)

    def function(x: tf.Tensor, w: tf.Tensor) -> tf.Tensor:
        if is_transposed:
            options = strides, padding, layer.output_padding, "channels_last", dilation
            return keras.ops.conv_transpose(x, w, *options)
        if is_causal:
            x = tf.pad(x, [[0, 0], [dilation[0] * (w.shape[0] - 1), 0], [0, 0]])
        # Keras compiles groups with XLA, which is many times as slow as the depthwise op.
        is_apart = w.shape[-2] == 1 < x.shape[-1] and layer.rank < 3 and len(set(strides)) == 1
        if not (is_apart or isinstance(layer, kinds.DEPTHWISE)):
            return keras.ops.conv(x, w, strides, padding, "channels_last", dilation)
        w = tf.reshape(w, [*w.shape[:-2], x.shape[-1], -1]) if is_apart else w
        return keras.ops.depthwise_conv(x, w, strides, padding, "channels_last", dilation)

    def size_after(shape: Any) -> tuple[Any, ...]:
        found = tuple(layer.compute_output_shape(tuple(shape)))
        return found[2:] if is_first else found[1:-1]

    extra: tuple[int, ...] = ()
    if is_transposed:  # An input of one pixel shows what is added to the stride.
        channels, ones = [x.shape[1 if is_first else -1]], [1] * layer.rank
        smallest = size_after([1, *channels, *ones] if is_first else [1, *ones, *channels])
        extra = tuple(size - stride for size, stride in zip(smallest, strides, strict=True))
    window = Window(strides, dilation, layer.padding, size_after(x.shape), extra)
    pixels = "dhw"[: layer.rank]
    images = Grouping(f"bc{pixels}", f"b{pixels}c") if is_first else Grouping()
    return Form(Product(function, kind_of(layer), formats, window, is_transposed), images, y=images)


def _transposed(x: tf.Tensor, before: str, after: str) -> tf.Tensor:
    return x if before == after else tf.transpose(x, [before.index(letter) for letter in after])
