"""Layers whose activations or gradients are in a block format."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.formats import seeds
from tf_lowprec.formats.base import Format
from tf_lowprec.formats.layout import Layout
from tf_lowprec.formats.rounding import on_grid
from tf_lowprec.inspection import kinds, layouts
from tf_lowprec.kernels import blocked, routes
from tf_lowprec.kernels.einsum import letters
from tf_lowprec.kernels.products import Function
from tf_lowprec.layers import hooks
from tf_lowprec.layers.call import Call, next_seed
from tf_lowprec.layers.rules.rule import Rule
from tf_lowprec.layers.rules.weighted import weighted

if TYPE_CHECKING:
    from tf_lowprec.layers.site import Site

_CONVOLUTIONS = keras.layers.Conv1D, keras.layers.Conv2D, keras.layers.Conv3D
_KNOWN = *kinds.DENSE, *_CONVOLUTIONS, *kinds.DEPTHWISE, *kinds.TRANSPOSED


def has_blocks(site: "Site") -> bool:
    return any(format is not None and format.has_blocks for format in site.precision.formats[1:])


def _takes(site: "Site") -> bool:
    is_known = has_blocks(site) and kinds.is_stock(site.layer, _KNOWN)
    return is_known and not hooks.is_patched(site.layer, kinds.ARITHMETIC)


def _rounder(call: Call) -> Callable[[Format | None, Layout, Any], blocked.Rounding]:
    """Makes the roundings of one product, each with a seed of its own."""
    seed, uses = next_seed(call.site), itertools.count()

    def rounding(format: Format | None, layout: Layout, summed: Any) -> blocked.Rounding:
        own = None if seed is None else seeds.branch(seed, next(uses))
        layout = dataclasses.replace(layout, summed=tuple(summed))
        return lambda x: on_grid(x, format, own, layout, fused=call.mode is None, native=False)

    return rounding


def _product(call: Call) -> Any:
    layer, x = call.site.layer, call.bound().arguments["inputs"]
    is_dense = isinstance(layer, kinds.DENSE)
    if not isinstance(x, tf.Tensor) or (is_dense and not routes.contraction(layer, x.shape.rank)):
        return weighted(call)
    call.hold(call.site.weights)
    call.watch_activation(x)
    _, activations, gradients = call.site.precision.formats
    kernel, rounding = tf.convert_to_tensor(layer.kernel), _rounder(call)

    def multiply(function: Function, _: Any, x: tf.Tensor, __: bool) -> tf.Tensor:
        layout, last = Layout.samples(x.shape.rank), x.shape.rank - 1
        # A depthwise kernel sums over neighbouring pixels, and not over channels.
        inner, outer = [last - isinstance(layer, kinds.DEPTHWISE)], range(last)
        if is_dense:  # The input's blocks end where the kernel's do.
            forward = _in_runs(rounding(activations, Layout((0,), (1, 2)), [2]), layer)
        else:
            forward = rounding(activations, layout, inner)
        if call.mode is not None:
            return function(forward(x), kernel)
        roundings = blocked.Roundings(
            (forward, tf.identity),
            (rounding(gradients, layout, inner), tf.identity),
            (rounding(gradients, layout, outer), rounding(activations, layout, outer)),
        )
        return blocked.multiply(function, x, kernel, roundings)

    y = (routes.contract if is_dense else routes.convolve)(layer, x, multiply, routes.FLOAT)
    if layer.bias is not None:
        is_first = getattr(layer, "data_format", None) == "channels_first"
        y += tf.reshape(layer.bias, [-1] + [1] * layer.rank) if is_first else layer.bias
    y = y if call.mode else call.watch_gradient(y)
    return y if layer.activation is None else layer.activation(y)


def _in_runs(rounding: blocked.Rounding, layer: keras.Layer) -> blocked.Rounding:
    kernel = _internals.own_weights(layer)[0]
    length = math.prod(kernel.shape[axis] for axis in layouts.of_weight(layer, kernel).summed)

    def rounded(x: tf.Tensor) -> tf.Tensor:
        runs = tf.reshape(x, [-1, x.shape[1] // length, length])
        return tf.reshape(rounding(runs), [-1, x.shape[1]])

    return rounded


def einsum(call: Call, equation: str, a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """A product of two activations."""
    _, activations, gradients = call.site.precision.formats
    first, second, result = letters(equation)
    rounding = _rounder(call)

    def pair(*axes: str, formats: Any) -> Any:
        """The roundings of two operands, whose product has the third axes."""
        summed = set(axes[0]) & set(axes[1]) - set(axes[2])
        return tuple(
            rounding(
                format, Layout.vectors(len(own)), [i for i, x in enumerate(own) if x in summed]
            )
            for format, own in zip(formats, axes, strict=False)
        )

    function = functools.partial(tf.einsum, equation)
    forward = pair(first, second, result, formats=(activations, activations))
    if call.mode is not None:
        return function(forward[0](a), forward[1](b))
    for operand in (a, b):
        call.watch_activation(operand)
    roundings = blocked.Roundings(
        forward,
        pair(result, second, first, formats=(gradients, activations)),
        pair(result, first, second, formats=(gradients, activations)),
    )
    return call.watch_gradient(blocked.multiply(function, a, b, roundings))


PRODUCT = Rule(_takes, _product)
