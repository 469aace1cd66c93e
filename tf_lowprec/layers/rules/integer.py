"""Runs products and lookups on mantissas. They compute what `weighted` does on rounded floats."""

import dataclasses
import functools
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.formats.layout import Layout, sizes_of, sizes_to_reshape
from tf_lowprec.inspection import einsum, kinds
from tf_lowprec.layers import lora
from tf_lowprec.layers.call import Call
from tf_lowprec.layers.fusion import recognition
from tf_lowprec.products import forms, low_rank
from tf_lowprec.products.head import Head, capped
from tf_lowprec.products.lookup import look_up
from tf_lowprec.products.multiply import Kernel, multiply
from tf_lowprec.products.roundings import FixedPoint
from tf_lowprec.weights.variables import Weight


def operands_of(call: Call) -> list[Weight]:
    """Returns the kernel or table that the call reads, and then LoRA's adapters if it has any."""
    layer = call.layer
    if lora.is_enabled(layer):
        return lora.kernel_and_adapters(layer)
    if call.bound().arguments.get("reverse") and not layer.tie_weights:
        return [layer.reverse_embeddings]
    # The user may have put another layer's weight in this attribute.
    return [layer.embeddings if isinstance(layer, keras.layers.Embedding) else layer.kernel]


def _arguments(call: Call) -> tuple[tf.Tensor, Weight, list[Any]]:
    """Returns the input, the kernel, and the adapters with their scale in the second."""
    kernel, *adapters = operands_of(call)
    if adapters:
        adapters[1] = tf.convert_to_tensor(adapters[1]) * lora.scale_of(call.layer)
    return call.bound().arguments["inputs"], kernel, adapters


def is_read_as_floats(call: Call, weight: Weight) -> bool:
    """Whether the weight's gradient has to go through its floats, and is rounded there.

    A loop over time holds the weights, so that their gradient is summed before it is rounded.
    """
    return call.in_control_flow() or call.holds(weight)


def lookup(call: Call) -> tf.Tensor:
    """Runs an embedding."""
    ids, table, adapters = _arguments(call)
    formats: Any = call.precision.formats
    rows = look_up(ids, table, formats[2])
    rows = call.gradient(rows + low_rank.rows(ids, *adapters) if adapters else rows)
    if kinds.is_reversible(call.layer):  # Its own `call` sets the mask.
        _internals.with_mask(rows, keras.layers.Embedding.compute_mask(call.layer, ids))
    return rows


def tied_head(call: Call) -> tf.Tensor:
    """Runs a `ReversibleEmbedding` in reverse."""
    layer, (x, table, _) = call.layer, _arguments(call)
    formats: Any = call.precision.formats
    call.watch_activation(x)
    letters = einsum.letters("...a,ab->...b", x.shape.rank)
    form = forms.of_einsum(letters, sizes_of(x), (layer.output_dim, layer.input_dim), formats)
    function = functools.partial(tf.matmul, transpose_b=layer.tie_weights)
    head = dataclasses.replace(form.product, function=function, is_transposed=layer.tie_weights)
    rounding, (source, stored) = FixedPoint(formats[1], formats[2], table.layout), table.operands()
    kernel = Kernel(source, stored, is_trained=table.trainable)
    rows, cap = form.x.merge(x), getattr(layer, "logit_soft_cap", None)

    def logits(kernel: Kernel) -> tf.Tensor:
        y = multiply(head, rounding, rows, kernel)
        return capped(call.watch_gradient(form.y.unmerge(y)), cap)

    if call.quantizer.probe is not None:
        return logits(kernel)
    return Head(head, rounding, rows, kernel, [], x, cap).logits(logits)


def product(call: Call) -> tf.Tensor:
    """Runs a dense or convolutional layer."""
    layer, (x, kernel, adapters) = call.layer, _arguments(call)
    formats: Any = call.precision.formats
    form = forms.of_layer(layer, x, kernel.shape, formats)
    call.watch_activation(x)
    has_bias = layer.bias is not None and (isinstance(layer, kinds.DENSE) or layer.use_bias)
    bias = tf.convert_to_tensor(layer.bias) if has_bias else None
    inside = [tf.reshape(bias, [-1])] if bias is not None and form.takes_bias(bias.shape) else []
    layout: Layout | None = Layout.vectors(2) if form.product.kind == "matrix" else kernel.layout
    if is_read_as_floats(call, kernel):
        (source, stored), layout = call.reading(kernel).operands(), None
    else:
        source, stored = kernel.operands()
    rounding = FixedPoint(formats[1], formats[2], layout)
    given, x, w = x, form.x.merge(x), Kernel(source, stored, form.w, kernel.trainable)
    is_head = isinstance(layer, keras.layers.Dense) and layer.activation is keras.activations.linear
    if is_head and layout and not (adapters or call.quantizer.probe):
        return Head(form.product, rounding, x, w, inside, given).logits(
            lambda w: form.y.unmerge(multiply(form.product, rounding, x, w, *inside))
        )
    y = multiply(form.product, rounding, x, w, *inside)
    if adapters:
        y += tf.reshape(low_rank.product(form, rounding, x, kernel, *adapters), sizes_to_reshape(y))
    y = form.y.unmerge(y)
    if bias is None or inside:
        return recognition.activate(layer.activation, call.watch_gradient(y), call.precision)
    # Where one rounding of the gradient serves both products, the bias has to get that one too.
    rounds_once = not any(format.is_fine for format in formats)
    y = call.gradient(y + bias) if rounds_once else call.watch_gradient(y + bias)
    return recognition.activate(layer.activation, y, call.precision)
