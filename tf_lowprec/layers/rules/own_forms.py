"""Describes a stock op that multiplies by a weight: its layouts, and its `Form` for the backend."""

import string
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tf_lowprec.backend.interface import Product, Window
from tf_lowprec.formats.layout import Layout, sizes_of, sizes_to_reshape
from tf_lowprec.layers.fusion.record import Node, Record, shape_of, static_value
from tf_lowprec.products import forms

_MATRIX_PRODUCTS = {
    "MatMul": ("transpose_a", "transpose_b"),
    **dict.fromkeys(["BatchMatMul", "BatchMatMulV2", "BatchMatMulV3"], ("adj_x", "adj_y")),
}
# These give the places of the input and of the kernel among an op's inputs.
_CONVOLUTIONS = {
    **dict.fromkeys(["Conv", "Conv2D", "Conv3D", "DepthwiseConv2dNative"], (0, 1)),
    **dict.fromkeys(["Conv2DBackpropInput", "Conv3DBackpropInputV2"], (2, 1)),
}
_CHANNELS_FIRST = ("NCHW", "NCDHW", "CHANNELS_FIRST")


class Arranged(NamedTuple):
    """A product's form, without its formats, and the operands that it is to be given.

    Attributes:
        channels: The axes of `w` that go with the columns of the result.
        spare: Its axes of size 1 that the form does not have.
    """

    form: forms.Form
    x: tf.Tensor
    w: Any
    channels: list[int]
    spare: tuple[int, ...] = ()


def orders(node: Node) -> list[tuple[int, int]]:
    """Lists where a product may have its activation and its weight. Any other op has none."""
    if node.type in _MATRIX_PRODUCTS or (node.type == "Einsum" and len(node.inputs) == 2):
        return [(0, 1), (1, 0)]
    return [_CONVOLUTIONS[node.type]] if node.type in _CONVOLUTIONS else []


def spans_positions(node: Node) -> bool:
    """Whether the op is a convolution that does more than multiply each pixel by a matrix."""
    if node.type not in _CONVOLUTIONS:
        return False
    x, w = (shape_of(node.inputs[place]) for place in _CONVOLUTIONS[node.type])
    is_plain = node.type in ("Conv2D", "Conv3D") and _text(node, "padding") != "EXPLICIT"
    is_pointwise = w[:-2].num_elements() == 1 and set(node.attribute("strides")) == {1}
    return not (is_plain and is_pointwise and not is_first(node) and x[-1] == w[-2])


def may_be_causal(record: Record, node: Node) -> bool:
    """Whether a convolution's layer may have padded the input so that no result reads ahead.

    In an image that takes more padding before an axis than after it. A sequence or a video may also
    have got its past from a cache.
    """
    if _text(node, "padding") == "SAME":
        return False
    pad = record.node_of(node.inputs[0], "Pad", "PadV2", "MirrorPad")
    sizes = static_value(pad.inputs[1]) if pad else np.zeros((1, 2))
    is_shifted = sizes is None or bool((sizes[:, 0] > sizes[:, 1]).any())
    return is_shifted or sum(size != 1 for size in shape_of(node.inputs[1])[:-2]) != 2


def layouts(node: Node, place: int, by_sample: bool) -> tuple[Layout, Layout]:
    """Lays out the activation at `place` and the result. A row is a position, or else a sample."""
    rank, of_result = shape_of(node.inputs[place]).rank, node.outputs[0].shape.rank
    if node.type in _CONVOLUTIONS:
        layout = Layout.of_channels(rank, 1 if is_first(node) else -1)
        layout = Layout((0,), layout.channels) if by_sample else layout
        return layout, layout
    if node.type in _MATRIX_PRODUCTS:
        is_transposed = bool(node.attribute(_MATRIX_PRODUCTS[node.type][place]))
        summed = -1 if is_transposed == bool(place) else -2
        return Layout.of_channels(rank, summed), Layout.of_channels(of_result, -1 - place)
    operands, result = _text(node, "equation").split("->")
    own = operands.split(",")[place]
    return _by_letters(own, result, rank), _by_letters(result, own, of_result)


def arranged(
    record: Record, node: Node, places: tuple[int, int], x: tf.Tensor, run: Callable[..., tf.Tensor]
) -> Arranged | None:
    """Arranges the op's product with `x`. `run` repeats it on others. `None` if it has no form."""
    w = node.inputs[places[1]]
    if not shape_of(w).is_fully_defined():
        return None
    if spans_positions(node):
        return _of_convolution(node, x, w, run)
    of_x, of_w, of_y = _letters(node, *places)
    while (turn := record.node_of(w, "Transpose")) and static_value(turn.inputs[1]) is not None:
        order: Any = static_value(turn.inputs[1])
        w, of_w = turn.inputs[0], "".join(of_w[i] for i in order.argsort())
    if len(sizes := dict(zip(of_w, w.shape, strict=True))) < len(of_w):
        return None
    # Where the weight is the same along a shared axis, that axis counts as rows.
    of_w = "".join(a for a in of_w if sizes[a] != 1 or not (a in of_x and a in of_y))
    if not (groups := forms.groups_of(of_x, of_w, of_y)) or not of_w or not groups[-1]:
        return None
    own = dict(zip(of_x, x.shape, strict=True))
    if any(own[a] != sizes[a] for a in groups[2]) or any(own[a] is None for a in groups[0]):
        return None
    # A stack of matrices, such as experts, stays as it lies. Each gets a copy of the rows.
    stack = "".join(a for a in of_w[: min(map(of_w.find, groups[2]), default=0)] if a not in of_x)
    stack = stack if set(stack) < set(groups[-1]) else ""
    if stack or any(own[a] != sizes[a] for a in groups[0]):
        pairs = zip(of_x, sizes_of(x), strict=True)
        shape = [*map(sizes.get, stack), *(sizes[a] if a in groups[0] else n for a, n in pairs)]
        x, of_x = tf.broadcast_to(x, shape), stack + of_x
    form = forms.with_weight((of_x, of_w, of_y), sizes_to_reshape(x), map(sizes.get, of_w))
    channels = [i for i, a in enumerate(sizes) if a in of_y and a not in of_x]
    return Arranged(form, x, w, channels, tuple(i for i, a in enumerate(sizes) if a not in of_w))


def _letters(node: Node, place: int, other: int) -> tuple[str, str, str]:
    """Writes the op as an einsum of the activation and the weight, with no ellipsis."""
    ranks = [shape_of(node.inputs[i]).rank for i in (0, 1)]
    if node.type in _CONVOLUTIONS:
        pixels = "bdhw"[: ranks[0] - 1]
        return pixels + "c", pixels[1:] + "cf", pixels + "f"
    if node.type == "Einsum":
        equation = _text(node, "equation")
    else:
        a, b = (node.attribute(name) for name in _MATRIX_PRODUCTS[node.type])
        equation = f"...{'ji' if a else 'ij'},...{'kj' if b else 'jk'}->...ik"
    *operands, result = equation.replace("->", ",").split(",")
    counts = [rank - len(own.replace("...", "")) for own, rank in zip(operands, ranks, strict=True)]
    spare = "".join(a for a in string.ascii_letters if a not in equation)[: max(counts)]
    # Ellipses broadcast against each other from the right.
    pairs = zip(operands, counts, strict=True)
    operands = [own.replace("...", spare[len(spare) - count :]) for own, count in pairs]
    return operands[place], operands[other], result.replace("...", spare)


def _of_convolution(
    node: Node, x: tf.Tensor, w: Any, run: Callable[..., tf.Tensor]
) -> Arranged | None:
    padding, is_transposed = _text(node, "padding").lower(), "Backprop" in node.type
    before, after = x.shape[1:-1], node.outputs[0].shape[1:-1]
    is_free = is_transposed and not (before + after).is_fully_defined()
    if is_first(node) or padding == "explicit" or node.type == "Conv" or is_free:
        return None
    strides = tuple(node.attribute("strides"))[1:-1]
    dilation = tuple(node.attribute("dilations") or [1] * x.shape.rank)[1:-1]
    sizes = zip(before, after, strides, strict=True)
    extra = tuple(out - size * stride for size, out, stride in sizes) if is_transposed else ()
    window, last = Window(strides, dilation, padding, tuple(after), extra), x.shape.rank - 1
    if node.type.startswith("Depthwise"):
        return Arranged(forms.Form(Product(run, "depthwise", (), window)), x, w, [last - 1, last])
    product = Product(run, "convolution", (), window, is_transposed)
    return Arranged(forms.Form(product), x, w, [last - is_transposed])


def _text(node: Node, name: str) -> str:
    return tf.compat.as_str(node.attribute(name) or "")


def is_first(node: Node) -> bool:
    """Whether the op has its channels first."""
    return _text(node, "data_format") in _CHANNELS_FIRST


def _by_letters(own: str, other: str, rank: int) -> Layout:
    """Takes those axes of an einsum's tensor for channels whose letters the other tensor lacks."""
    before, _, after = own.partition("...")
    axes = [*enumerate(before), *enumerate(after, rank - len(after))]
    return Layout.of_channels(rank, *(axis for axis, letter in axes if letter not in other))
