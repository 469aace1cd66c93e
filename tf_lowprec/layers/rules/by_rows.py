"""Runs a large embedding in float for a measurement, and reads only some rows of it at a time."""

from typing import Any, cast

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend import notes
from tf_lowprec.inspection import kinds
from tf_lowprec.layers import hooks, lora
from tf_lowprec.layers.call import Call
from tf_lowprec.layers.rules import integer
from tf_lowprec.products.head import LEAST_CLASSES, capped


def takes(call: Call) -> bool:
    layer = call.layer
    is_table = kinds.is_stock(layer, (keras.layers.Embedding,)) or kinds.is_reversible(layer)
    if not (call.mode and call.mode.rows and is_table and layer.input_dim >= LEAST_CLASSES):
        return False
    is_plain = not (lora.is_enabled(layer) or hooks.is_patched(layer, kinds.ARITHMETIC))
    is_dense = isinstance(call.bound().arguments["inputs"], tf.Tensor) and tf.executing_eagerly()
    return is_plain and is_dense and call.quantizer.owns(integer.operands_of(call)[0])


def run(call: Call) -> tf.Tensor:
    layer, given, (table,) = call.layer, call.bound().arguments, integer.operands_of(call)
    x, mode = given["inputs"], cast(Any, call.mode)
    if not given.get("reverse"):
        ids = tf.cast(x, tf.int32)
        y = mode.rows(table, tf.where(ids < 0, ids + layer.input_dim, ids))
        return _internals.with_mask(y, keras.layers.Embedding.compute_mask(layer, x))

    def product(x: tf.Tensor, part: slice) -> tf.Tensor:
        rows = mode.rows(table, part)
        return tf.matmul(x, rows, transpose_b=layer.tie_weights)

    if layer.tie_weights:
        y = tf.concat([product(x, part) for part in notes.pieces(layer.input_dim)], -1)
    else:  # Its rows are the head's inputs.
        parts = (slice(i, min(i + 256, layer.output_dim)) for i in range(0, layer.output_dim, 256))
        y = sum(product(x[..., part], part) for part in parts)
    return capped(y, getattr(layer, "logit_soft_cap", None))
