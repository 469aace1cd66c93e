"""Attention: the operands of both products are rounded, and so are their results' gradients."""

from typing import TYPE_CHECKING, Any

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.formats import compiled
from tf_lowprec.inspection import kinds
from tf_lowprec.kernels import pairwise
from tf_lowprec.layers.call import Call, running
from tf_lowprec.layers.rules import blocked
from tf_lowprec.layers.rules.rule import Rule
from tf_lowprec.layers.rules.weighted import weighted
from tf_lowprec.native import library

if TYPE_CHECKING:
    from tf_lowprec.layers.site import Site

_MASKED_SCORE = -1e30


def multiplies_natively(site: "Site") -> bool:
    """With finer exponents, those of the values would vary along the summed axis."""
    formats = site.precision.formats[1:]
    fits = all(f is not None and compiled.is_native(f, 16) and f.ignores_shape for f in formats)
    return fits and site.plan.engine == "integer" and library.core().multiplies


def _projected(call: Call) -> Any:
    """MultiHeadAttention and GroupQueryAttention. Their projections are weighted layers."""
    given = call.bound().arguments
    parts = _internals.AttentionParts(call.site.layer)
    key_mask = given.get("value_mask" if given.get("key") is None else "key_mask")
    masks = [(layer, given.get("query_mask")) for layer in parts.query_projections]
    masks += [(parts.key_projection, key_mask), (parts.value_projection, given.get("value_mask"))]
    call.masks.update({id(layer): mask for layer, mask in masks if mask is not None})
    call.hold(call.site.weights)
    return call.forward(_ProjectedProducts)


class _ProjectedProducts(_internals.AttentionHooks):
    """Overrides for MultiHeadAttention and GroupQueryAttention."""

    def attend(
        self, original: Any, query: Any, key: Any, value: Any, mask: Any, training: Any
    ) -> Any:
        call = running()
        parts = _internals.AttentionParts(call.site.layer)
        projections = parts.query_projections[0], parts.key_projection, parts.value_projection
        native = parts.is_stock and not call.masks and multiplies_natively(call.site)
        native = native and not (call.mode or call.site.probe) and library.is_wanted()
        in_blocks = parts.is_stock and blocked.has_blocks(call.site)

        def product(equation: str, a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
            if native:  # It rounds the operands itself.
                return pairwise.einsum(equation, a, b, *call.site.precision.formats[1:])
            if in_blocks:
                return blocked.einsum(call, equation, a, b)
            return call.gradient(tf.einsum(equation, a, b))

        if not (native or in_blocks):
            query, key, value = (
                call.activation(x, call.masks.get(id(layer)))
                for x, layer in zip((query, key, value), projections, strict=True)
            )
        if not parts.is_stock:
            output, *rest = original(query, key, value)
            return call.gradient(output), *rest
        scores = product(parts.score_equation, query, key) * parts.scale
        wants_scores = call.bound().arguments.get("return_attention_scores")
        if mask is not None and not (parts.dropout.rate or wants_scores or query.shape.rank != 4):
            # As Keras does in this case: a query with no key to attend to takes them all alike.
            while mask.shape.rank < 4:
                mask = tf.expand_dims(mask, -3)
            scores, mask = tf.where(tf.cast(mask, tf.bool), scores, _MASKED_SCORE), None
        scores = parts.softmax(scores, mask)
        weights = parts.dropout(scores, training=training)
        weights = weights if native or in_blocks else call.activation(weights)
        return product(parts.combine_equation, weights, value), scores


class _ScoredProducts(_internals.AttentionHooks):
    """Overrides for Attention and AdditiveAttention, whose inputs are rounded as any layer's."""

    def combine(self, original: Any, scores: tf.Tensor, value: tf.Tensor) -> Any:
        call = running()
        _, weights = original(call.gradient(scores), value)
        return keras.ops.matmul(call.activation(weights), value), weights


PROJECTED = Rule(lambda site: kinds.is_projected_attention(site.layer), _projected)
SCORED = Rule(
    lambda site: isinstance(site.layer, keras.layers.Attention),
    lambda call: weighted(call, _ScoredProducts),
)
