"""Attention: the operands of both products are rounded, and so are their results' gradients."""

import dataclasses
import functools
from typing import Any, cast

import keras
import tensorflow as tf

from tf_lowprec import _internals, backend
from tf_lowprec.backend.scoring import renormalized
from tf_lowprec.formats.layout import Layout, sizes_of
from tf_lowprec.inspection.einsum import letters
from tf_lowprec.layers.call import Call, is_training, running
from tf_lowprec.layers.fusion import dropout, record
from tf_lowprec.layers.rules import blocked
from tf_lowprec.layers.rules.weighted import weighted
from tf_lowprec.products import attention, forms
from tf_lowprec.products.multiply import Kernel, multiply
from tf_lowprec.products.roundings import FixedPoint
from tf_lowprec.products.whole import whole_product

_MASKED_SCORE = -1e30


def _integer_einsum(equation: str, a: tf.Tensor, b: tf.Tensor, formats: Any) -> tf.Tensor:
    """Multiplies two activations as a batch of integer products, which round both."""
    form = forms.of_einsum(letters(equation), sizes_of(a), sizes_of(b), formats)
    a, b = form.x.merge(a), form.w.merge(b)
    kernel = Kernel(b, backend.current().split(formats[0], b, Layout.vectors(b.shape.rank)))
    rounding = FixedPoint(formats[1], formats[2], kernel_layout=None)
    return form.y.unmerge(multiply(form.product, rounding, a, kernel))


def projected(call: Call) -> Any:
    """Runs MultiHeadAttention or GroupQueryAttention, whose projections round for themselves."""
    given = call.bound().arguments
    parts = _internals.AttentionParts(call.layer)
    key_mask = given.get("value_mask" if given.get("key") is None else "key_mask")
    masks = [(layer, given.get("query_mask")) for layer in parts.query_projections]
    masks += [(parts.key_projection, key_mask), (parts.value_projection, given.get("value_mask"))]
    call.masks.update({id(layer): mask for layer, mask in masks if mask is not None})
    call.hold(call.quantizer.weights)
    return call.forward(_ProjectedProducts)


class _ProjectedProducts(_internals.AttentionHooks):
    """Overrides for MultiHeadAttention and GroupQueryAttention."""

    def attend(
        self, original: Any, query: Any, key: Any, value: Any, mask: Any, training: Any
    ) -> Any:
        call = running()
        parts = _internals.AttentionParts(call.layer)
        if not parts.is_stock:
            output, *rest = original(*_rounded(call, parts, (query, key, value)))
            return record.apart(call.gradient, output), *rest
        route = _fused if call.kernel == "attention" else _step_by_step
        return record.apart(route, call, parts, (query, key, value), mask, training)


def _masks(call: Call, parts: _internals.AttentionParts) -> list[tf.Tensor | None]:
    """Returns the padding masks of the queries, the keys and the values."""
    projections = parts.query_projections[0], parts.key_projection, parts.value_projection
    return [call.masks.get(id(layer)) for layer in projections]


def _rounded(call: Call, parts: _internals.AttentionParts, operands: Any) -> list[tf.Tensor]:
    return list(map(call.activation, operands, _masks(call, parts)))


def _over_heads(mask: tf.Tensor) -> tf.Tensor:
    while mask.shape.rank < 4:
        mask = tf.expand_dims(mask, -3)
    return tf.cast(mask, tf.bool)


def _fused(
    call: Call, parts: _internals.AttentionParts, operands: Any, mask: Any, training: Any
) -> tuple[tf.Tensor, None]:
    """Computes what `_step_by_step` does, and keeps no scores."""
    scoring, format = backend.Scoring(parts.scale), cast(Any, call.precision.activations)
    if mask is not None:
        # With dropout Keras uses its Softmax layer, which may clear a row that is all masked.
        clears = parts.dropout.rate and _internals.softmax_clears_masked()
        mask = _over_heads(mask)
        scoring = scoring._replace(mask=mask, fill=_MASKED_SCORE, keeps=mask if clears else None)
    if parts.dropout.rate and (is_training() if training is None else training):
        scoring = scoring._replace(dropout=(parts.dropout.rate, dropout.seed_of(parts.dropout)))
    if call.masks and format.per == "tensor":
        # Padding has an exponent of its own. Exponents per row hold those values as they are.
        operands, format = _rounded(call, parts, operands), dataclasses.replace(format, per="row")
    return attention.attend(scoring, operands, call.precision, format), None


def _step_by_step(
    call: Call, parts: _internals.AttentionParts, operands: Any, mask: Any, training: Any
) -> tuple[tf.Tensor, tf.Tensor]:
    """Computes attention in any formats, and returns its scores too."""
    integers, in_blocks = call.kernel == "batched", blocked.has_blocks(call.quantizer)
    _, activations, gradients = call.precision.formats

    def product(equation: str, a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
        if integers:
            return _integer_einsum(equation, a, b, (activations, activations, gradients))
        if in_blocks:
            return blocked.einsum(call, equation, a, b)
        formats = (activations, activations, gradients) if call.mode is None else (None,)
        return call.gradient(whole_product(functools.partial(tf.einsum, equation), a, b, formats))

    # Those two kinds of product round their own operands.
    query, key, value = operands if integers or in_blocks else _rounded(call, parts, operands)
    scores = product(parts.score_equation, query, key) * parts.scale
    wants_scores = call.bound().arguments.get("return_attention_scores")
    if mask is not None and not (parts.dropout.rate or wants_scores or query.shape.rank != 4):
        # Keras does the same in this case, so a query with all keys masked takes all alike.
        scores, mask = tf.where(_over_heads(mask), scores, _MASKED_SCORE), None
    scores = parts.softmax(scores, mask)
    is_rounded = call.mode is None or call.mode.rounds_activations
    if is_rounded and attention.covers(call.precision) and query.shape.rank == 4:
        scores = renormalized(scores)  # The weights must round as they do in `_fused`.
    weights = parts.dropout(scores, training=training)
    weights = weights if integers or in_blocks else call.activation(weights)
    return product(parts.combine_equation, weights, value), scores


class _ScoredProducts(_internals.AttentionHooks):
    """Overrides for Attention and AdditiveAttention, whose inputs are rounded as any layer's."""

    def combine(self, original: Any, scores: tf.Tensor, value: tf.Tensor) -> Any:
        call = running()
        _, weights = original(record.apart(call.gradient, scores), value)
        return keras.ops.matmul(record.apart(call.activation, weights), value), weights


def scored(call: Call) -> Any:
    """Runs Attention or AdditiveAttention."""
    return weighted(call, _ScoredProducts)
