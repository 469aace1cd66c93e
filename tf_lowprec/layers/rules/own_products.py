"""Finds the products with a weight in a layer's own code, and rounds their operands.

Whatever else the layer is given passes as it is: a mask, a bias, a missing value, a timestamp, a
cell's carried state. Only the copy that is multiplied is rounded, and the gradient of the result.
"""

import functools
from typing import Any

import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend import devices
from tf_lowprec.formats.base import Format
from tf_lowprec.formats.layout import Layout
from tf_lowprec.layers.call import Call
from tf_lowprec.layers.fusion.record import Node, Pattern, Record, shape_of
from tf_lowprec.products.whole import whole_product
from tf_lowprec.weights.variables import Weight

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
# A weight is followed through so many ops, such as a slice, a mask or a normalization.
_MOST_OPS = 12


def pattern(call: Call, mask: tf.Tensor | None) -> Pattern:
    """Makes the pattern for one call. `mask` marks the padding of the layer's input."""
    rounded: dict[Any, tf.Tensor] = {}  # Several products may share an operand.
    return functools.partial(_product, call, mask, rounded)


def _product(
    call: Call, mask: Any, rounded: dict[Any, tf.Tensor], record: Record, node: Node
) -> tf.Tensor | None:
    is_weight, y = functools.partial(_is_weight, call, record), node.outputs[0]
    if y.dtype != tf.float32 or y.shape.rank is None:
        return None
    if node.type == "GatherV2" and isinstance(node.inputs[0], Weight | tf.Tensor):
        # A lookup is a product with one-hot rows, which need no rounding.
        is_table = shape_of(node.inputs[0]).rank != 1 and call.has_read(node.inputs[0])
        return (
            call.gradient(_run(node, list(map(record.resolve, node.inputs)))) if is_table else None
        )
    for place, other in _orders(node):
        x = node.inputs[place]
        if is_weight(node.inputs[other]) and not is_weight(x) and shape_of(x).rank:
            of_input, of_result = _layouts(node, place)
            if (key := (id(x), of_input)) not in rounded:
                operand = tf.convert_to_tensor(record.resolve(x))
                rounded[key] = call.activation(operand, mask, of_input)
            y = _multiplied(
                call, record, node, (place, other), rounded[key], call.precision.weights
            )
            return call.gradient(y, of_result)
    return None


def keeping_bits(call: Call) -> list[Pattern]:
    """Lists the patterns for a call whose operands are rounded outside its products.

    They change no result, and are needed only where a GPU would drop the operands' low bits.
    """

    def product(record: Record, node: Node) -> tf.Tensor | None:
        for places in _orders(node)[:1]:
            x, w = (node.inputs[place] for place in places)
            is_weight = _is_weight(call, record, w)
            format = call.precision.weights if is_weight else call.precision.activations
            return _multiplied(call, record, node, places, record.resolve(x), format)
        return None

    return [product] if devices.may_use_tensor_float() else []


def _multiplied(
    call: Call, record: Record, node: Node, places: tuple[int, int], x: Any, format: Format | None
) -> tf.Tensor:
    """Runs a product again, with `x` in the first of the places. The other operand has `format`."""
    inputs = [x if i == places[0] else record.resolve(y) for i, y in enumerate(node.inputs)]

    def function(*operands: tf.Tensor) -> tf.Tensor:
        given = dict(zip(places, operands, strict=True))
        return _run(node, [given.get(i, y) for i, y in enumerate(inputs)])

    formats = (format, *call.precision.formats[1:]) if call.mode is None else (None,)
    return whole_product(function, x, inputs[places[1]], formats)


def _run(node: Node, inputs: list[Any]) -> tf.Tensor:
    y = _internals.run_op(node.type, inputs, node.attribute)[0]
    y.set_shape(node.outputs[0].shape)
    return y


def _orders(node: Node) -> list[tuple[int, int]]:
    """Lists where a product may have its activation and its weight. Any other op has none."""
    if node.type in _MATRIX_PRODUCTS or (node.type == "Einsum" and len(node.inputs) == 2):
        return [(0, 1), (1, 0)]
    return [_CONVOLUTIONS[node.type]] if node.type in _CONVOLUTIONS else []


def _is_weight(call: Call, record: Record, x: Any, depth: int = _MOST_OPS) -> bool:
    """Whether `x` is a weight, or is computed from weights and from nothing that has samples."""
    if call.has_read(x):
        return True
    node = record.node_of(x) if depth else None
    if node is None or node.type == "GatherV2":
        return False
    floats = [y for y in node.inputs if tf.is_tensor(y) and tf.as_dtype(y.dtype).is_floating]
    weights = [y for y in floats if _is_weight(call, record, y, depth - 1)]
    # A mask or noise has the weight's own shape.
    shapes = [(), *(tuple(y.shape) for y in weights if y.shape.rank > 1 and not _orders(node))]
    others = (y for y in floats if all(y is not weight for weight in weights))
    return bool(weights) and all(
        y.shape.rank is not None and tuple(y.shape) in shapes for y in others
    )


def _layouts(node: Node, place: int) -> tuple[Layout, Layout]:
    """Lays out the activation at `place` and the result, so that no row spans two positions."""
    rank, of_result = shape_of(node.inputs[place]).rank, node.outputs[0].shape.rank
    if node.type in _CONVOLUTIONS:
        is_first = tf.compat.as_str(node.attribute("data_format") or "") in _CHANNELS_FIRST
        layout = Layout.of_channels(rank, 1 if is_first else -1)
        return layout, layout
    if node.type in _MATRIX_PRODUCTS:
        is_transposed = bool(node.attribute(_MATRIX_PRODUCTS[node.type][place]))
        summed = -1 if is_transposed == bool(place) else -2
        return Layout.of_channels(rank, summed), Layout.of_channels(of_result, -1 - place)
    operands, result = tf.compat.as_str(node.attribute("equation")).split("->")
    own = operands.split(",")[place]
    return _by_letters(own, result, rank), _by_letters(result, own, of_result)


def _by_letters(own: str, other: str, rank: int) -> Layout:
    """Takes those axes of an einsum's tensor for channels whose letters the other tensor lacks."""
    before, _, after = own.partition("...")
    axes = [*enumerate(before), *enumerate(after, rank - len(after))]
    return Layout.of_channels(rank, *(axis for axis, letter in axes if letter not in other))
