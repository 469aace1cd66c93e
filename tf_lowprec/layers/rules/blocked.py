"""Layers whose activations or gradients are in a block format."""

import dataclasses
import functools
import itertools
import math
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals, backend
from tf_lowprec.backend.rounding import for_export, on_grid
from tf_lowprec.formats import seeds
from tf_lowprec.formats.base import Encoded, Format
from tf_lowprec.formats.layout import Layout
from tf_lowprec.inspection import kinds, layouts
from tf_lowprec.inspection.einsum import letters
from tf_lowprec.layers import hooks
from tf_lowprec.layers.call import Call, next_seed
from tf_lowprec.layers.fusion import fused
from tf_lowprec.layers.quantizer import LayerQuantizer
from tf_lowprec.products import forms
from tf_lowprec.products.multiply import Kernel, multiply
from tf_lowprec.products.roundings import Blocks, Rounder


def has_blocks(quantizer: LayerQuantizer) -> bool:
    """Whether the layer's activations or gradients are in a block format."""
    return any(f is not None and f.has_blocks for f in quantizer.precision.formats[1:])


def takes(layer: keras.Layer, call: Call | None) -> bool:
    """Whether the layer's product is known, so that blocks can run along the axes that it sums."""
    if not kinds.is_stock(layer, kinds.PRODUCTS) or hooks.is_patched(layer, kinds.ARITHMETIC):
        return False
    is_dense = call is None or isinstance(call.bound().arguments["inputs"], tf.Tensor)
    return is_dense and not (isinstance(layer, kinds.DENSE) and forms.kind_of(layer) == "other")


def _rounders(call: Call) -> Any:
    """Returns a function that makes the rounders of one product, each with a seed of its own."""
    seed, uses, forward = next_seed(call.quantizer), itertools.count(), backend.current()

    def rounder(format: Format | None, layout: Layout, summed: Any) -> Rounder:
        how = seeds.branch(seed, next(uses)), dataclasses.replace(layout, summed=tuple(summed))
        if call.mode:
            return lambda x: on_grid(x, format, *how, for_export)
        return lambda x: on_grid(x, format, *how, backend.for_gradient(forward).round)

    return rounder


def _multiply(call: Call, product: backend.Product, how: Blocks, x: Any, w: Any) -> tf.Tensor:
    """Multiplies two float tensors. A mode rounds no gradient, and needs only the first product."""
    if call.mode:
        return product.function(how.output[0](x), how.output[1](w))
    return multiply(product, how, x, Kernel(w, Encoded(w)))


def product(call: Call) -> Any:
    """Runs a dense or convolutional layer."""
    layer, x = call.layer, call.bound().arguments["inputs"]
    call.hold(call.quantizer.weights)
    call.watch_activation(x)
    _, activations, gradients = formats = call.precision.formats
    w, rounder = tf.convert_to_tensor(layer.kernel), _rounders(call)
    form = forms.of_layer(layer, x, w.shape, formats)
    x, w = form.x.merge(x), form.w.merge(w)
    layout, last = Layout.samples(x.shape.rank), x.shape.rank - 1
    # A depthwise kernel sums over neighbouring pixels, and not over channels.
    inner, outer = [last - isinstance(layer, kinds.DEPTHWISE)], range(last)
    if isinstance(layer, kinds.DENSE):
        of_input = _in_runs(rounder(activations, Layout((0,), (1, 2)), [2]), layer)
    else:
        of_input = rounder(activations, layout, inner)
    how = Blocks(
        (of_input, tf.identity),
        (rounder(gradients, layout, inner), tf.identity),
        (rounder(gradients, layout, outer), rounder(activations, layout, outer)),
    )
    y = form.y.unmerge(_multiply(call, form.product, how, x, w))
    if layer.bias is not None:
        is_first = getattr(layer, "data_format", None) == "channels_first"
        y += tf.reshape(layer.bias, [-1] + [1] * layer.rank) if is_first else layer.bias
    if call.mode:
        return y if layer.activation is None else layer.activation(y)
    return fused.activate(layer.activation, call.watch_gradient(y))


def _in_runs(rounder: Rounder, layer: keras.Layer) -> Rounder:
    """Makes the blocks of a dense layer's input end where those of its kernel do."""
    kernel = _internals.own_weights(layer)[0]
    length = math.prod(kernel.shape[axis] for axis in layouts.of_weight(layer, kernel).summed)

    def rounded(x: tf.Tensor) -> tf.Tensor:
        runs = tf.reshape(x, [-1, x.shape[1] // length, length])
        return tf.reshape(rounder(runs), [-1, x.shape[1]])

    return rounded


def einsum(call: Call, equation: str, a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """Multiplies two activations, as attention does."""
    _, activations, gradients = call.precision.formats
    (first, second, result), rounder = letters(equation), _rounders(call)

    def pair(format: Format | None, left: str, right: str, out: str) -> tuple[Rounder, ...]:
        """Makes the rounders of the product `left,right->out`, whose right is an activation."""
        summed = set(left) & set(right) - set(out)
        return tuple(
            rounder(f, Layout.vectors(len(own)), [i for i, x in enumerate(own) if x in summed])
            for f, own in [(format, left), (activations, right)]
        )

    how = Blocks(
        pair(activations, first, second, result),
        pair(gradients, result, second, first),
        pair(gradients, result, first, second),
    )
    call.watch_activation(a)
    call.watch_activation(b)
    product = backend.Product(
        functools.partial(tf.einsum, equation), "other", (activations, activations, gradients)
    )
    y = _multiply(call, product, how, a, b)
    return y if call.mode else call.watch_gradient(y)
