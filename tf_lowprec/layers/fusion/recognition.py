"""Finds known computations in code that we did not write, and has the backend run them.

A layer's own ops are recorded. Where a result leaves them, for a layer with weights or as an
output, patterns look back from it. They go by what the ops compute, and never by a class's name.
"""

import functools
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals, backend
from tf_lowprec.backend.rounding import for_export, on_grid
from tf_lowprec.backend.scoring import combined, scores_of
from tf_lowprec.formats.precision import Precision
from tf_lowprec.inspection import tree
from tf_lowprec.layers.fusion import attention, formulas, fused, record, rotary, sizes
from tf_lowprec.layers.quantizer import LayerQuantizer
from tf_lowprec.products import attention as products
from tf_lowprec.weights import weight_scope

_FORMULAS = formulas.activation, formulas.gate, formulas.normalization, rotary.rotation
# These are Keras's own layers whose ops may be all or part of a known computation.
_WORTH_A_LOOK = (
    keras.layers.Activation,
    keras.layers.Dot,
    keras.layers.Lambda,
    keras.layers.LayerNormalization,
    keras.layers.Multiply,
    keras.layers.RMSNormalization,
)


def patterns_for(quantizer: LayerQuantizer | None) -> list[record.Pattern]:
    """Lists the patterns that hold for a layer's formats, in the present mode."""
    mode = getattr(weight_scope.active(), "mode", None)
    if quantizer is None:
        return []
    precision, found = quantizer.precision, list[record.Pattern]()
    if products.covers(precision) and (mode is None or mode.rounds_activations):
        attend = functools.partial(_attend if mode is None else _in_stock_ops, quantizer)
        found.append(functools.partial(attention.attention, attend))
    keeps_bytes = _internals.is_recording() and sizes.may_keep_bytes(precision)
    is_fused = mode is None and (keeps_bytes or _internals.needs_no_gradient())
    return [*found, *_FORMULAS] if is_fused else found


def may_hold_patterns(operation: keras.Operation) -> bool:
    """Whether a layer, or an operation of a graph, has code of its own that is worth recording."""
    if isinstance(operation, keras.Layer) and tree.is_graph(operation):
        graph = _internals.graph_of(operation)
        parts = operation.layers if graph is None else graph.operations
        return any(may_hold_patterns(part) for part in parts if not has_weights(part))
    is_stock = isinstance(operation, keras.Layer) and operation.__module__.startswith("keras.")
    return not is_stock or isinstance(operation, _WORTH_A_LOOK)


def has_weights(operation: keras.Operation) -> bool:
    """Whether an operation is a layer that has weights, itself or inside, or may yet get some."""
    inside = tree.layers_in(operation) if isinstance(operation, keras.Layer) else []
    return any(_internals.own_weights(layer) or not layer.built for layer in inside)


def activate(function: Any, x: tf.Tensor, precision: Precision) -> tf.Tensor:
    """Does what `fused.activate` does, and also for other code that computes a known function."""
    is_known = function in (None, keras.activations.linear) or fused.activation_for(
        function, x, precision
    )
    if is_known or not (_internals.is_recording() and sizes.may_keep_bytes(precision)):
        return fused.activate(function, x, precision)
    return record.run([formulas.activation], function, x)


def _attend(quantizer: LayerQuantizer, scoring: backend.Scoring, operands: Any) -> tf.Tensor:
    with backend.guarding_exports():
        return products.attend(scoring, operands, quantizer.precision)


def _in_stock_ops(quantizer: LayerQuantizer, scoring: backend.Scoring, operands: Any) -> tf.Tensor:
    """Computes what `_attend` does, with no gradient, in ops that any runtime has."""
    rounder = None if tf.executing_eagerly() else for_export
    rounded = functools.partial(on_grid, format=quantizer.precision.activations, rounder=rounder)
    q, k, v = map(rounded, operands)
    return combined(rounded(scoring.weights(scores_of(q, k))), v)
