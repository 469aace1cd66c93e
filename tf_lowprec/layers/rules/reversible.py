"""A `ReversibleEmbedding` with outliers in its gradient: a lookup, and a head on mantissas.

Without outliers the class-count rule makes such a table too wide for an integer product, and the
layer is rounded as any other.
"""

import dataclasses
import functools
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.formats.layout import sizes_of
from tf_lowprec.inspection import einsum, kinds
from tf_lowprec.layers import hooks
from tf_lowprec.layers.call import Call
from tf_lowprec.layers.quantizer import LayerQuantizer
from tf_lowprec.layers.rules import integer
from tf_lowprec.layers.rules.rule import Rule
from tf_lowprec.layers.rules.weighted import weighted
from tf_lowprec.products import forms
from tf_lowprec.products.lookup import look_up
from tf_lowprec.products.multiply import Kernel, multiply
from tf_lowprec.products.roundings import FixedPoint


def _takes(quantizer: LayerQuantizer) -> bool:
    layer, precision = quantizer.layer, quantizer.precision
    has_outliers = precision.gradients is not None and precision.gradients.outliers
    if not (has_outliers and kinds.is_reversible(layer)):
        return False
    return not (integer.storage_obstacle(layer, precision) or integer.product_obstacle(precision))


def _run(call: Call) -> Any:
    layer, given = call.layer, call.bound().arguments
    x, is_head = given["inputs"], given.get("reverse", False)
    is_tied = layer.tie_weights or not is_head
    table = layer.embeddings if is_tied else layer.reverse_embeddings
    if hooks.is_patched(layer, kinds.ARITHMETIC) or not integer.can_take(call, x, table):
        return weighted(call)
    formats: Any = call.precision.formats
    if not is_head:
        rows = call.gradient(look_up(x, table, formats[2]))
        return _internals.with_mask(rows, keras.layers.Embedding.compute_mask(layer, x))

    call.watch_activation(x)
    letters = einsum.letters("...a,ab->...b", x.shape.rank)
    form = forms.of_einsum(letters, sizes_of(x), (layer.output_dim, layer.input_dim), formats)
    function = functools.partial(tf.matmul, transpose_b=is_tied)
    product = dataclasses.replace(form.product, function=function, is_transposed=is_tied)
    rounding, (source, stored) = FixedPoint(formats[1], formats[2], table.layout), table.operands()
    kernel = Kernel(source, stored, is_trained=table.trainable)
    logits = form.y.unmerge(multiply(product, rounding, form.x.merge(x), kernel))
    logits = call.watch_gradient(logits)
    cap = getattr(layer, "logit_soft_cap", None)
    return logits if cap is None else tf.tanh(logits / cap) * cap


EMBEDDING = Rule(_takes, _run)
