"""The inside of Keras's attention layers."""

import functools
from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf


class AttentionParts:
    """The pieces of a built MultiHeadAttention or GroupQueryAttention layer."""

    def __init__(self, layer: Any) -> None:
        multi_head = isinstance(layer, keras.layers.MultiHeadAttention)
        stock = keras.layers.MultiHeadAttention if multi_head else keras.layers.GroupQueryAttention
        self.is_stock = type(layer)._compute_attention is stock._compute_attention
        self.scale = layer._inverse_sqrt_key_dim if multi_head else layer._inverse_sqrt_head_dim
        operands, result = layer._dot_product_equation.split("->")
        self.score_equation = (
            f"{','.join(operands.split(',')[:: -1 if multi_head else 1])}->{result}"
        )
        self.combine_equation = layer._combine_equation
        self.softmax = layer._masked_softmax
        self.dropout = layer._dropout_layer
        self.key_projection = layer._key_dense
        self.value_projection = layer._value_dense
        self.query_projections = [layer._query_dense, layer._output_dense]
        if getattr(layer, "_gate_dense", None) is not None:
            self.query_projections.append(layer._gate_dense)


@functools.cache
def softmax_clears_masked() -> bool:
    """Whether Keras's Softmax layer gives zeros for a row that is all masked, or equal weights."""
    with tf.init_scope():
        return not keras.layers.Softmax(name="trial").call(tf.zeros(2), tf.zeros(2, tf.bool))[0]


class AttentionHooks:
    """Gives public names to the methods in which Keras's attention layers multiply."""

    attend: Callable[..., Any]
    combine: Callable[..., Any]

    def _compute_attention(
        self, query: Any, key: Any, value: Any, *args: Any, **kwargs: Any
    ) -> Any:
        method = super()._compute_attention  # type: ignore[misc]
        given = {**dict(zip(("attention_mask", "training"), args, strict=False)), **kwargs}
        return self.attend(
            lambda *operands: method(*operands, *args, **kwargs),
            *(query, key, value, given.get("attention_mask"), given.get("training")),
        )

    def _apply_scores(self, scores: Any, value: Any, *args: Any, **kwargs: Any) -> Any:
        method = super()._apply_scores  # type: ignore[misc]
        return self.combine(lambda *operands: method(*operands, *args, **kwargs), scores, value)
