"""Decides how a layer's call runs. Running it, `summary` and `memory_report` all ask here."""

import contextlib
import contextvars
from collections.abc import Callable
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from tf_lowprec import _internals, _scopes
from tf_lowprec.formats.precision import FLOAT32
from tf_lowprec.inspection import kinds, layouts, tree
from tf_lowprec.layers import hooks, lora, operands, storage
from tf_lowprec.layers.call import Call, Kernel
from tf_lowprec.layers.fusion import fused
from tf_lowprec.layers.quantizer import LayerQuantizer, quantizer_of
from tf_lowprec.layers.reasons import Reason
from tf_lowprec.layers.rules import attention, batch_norm, blocked, integer, recurrent, weighted
from tf_lowprec.products import forms
from tf_lowprec.products.attention import covers

_noted = contextvars.ContextVar[dict[keras.Layer, list["Route"]]]("noted")


class Route(NamedTuple):
    """How a layer runs.

    Attributes:
        run: Runs the call and returns its outputs.
        kernel: What multiplies its operands. `None` if the layer rounds nothing itself.
        reason: Why its weights or its products are not all integers, if they are not.
        stores_integers: Whether its weights are stored as mantissas.
    """

    run: Callable[[Call], Any]
    kernel: Kernel | None = None
    reason: Reason | None = None
    stores_integers: bool = False


def of(layer: keras.Layer, call: Call | None = None) -> Route:
    """Decides the route of a call. Without one, it is that of a plain call on a dense tensor."""
    quantizer = quantizer_of(layer)
    if quantizer is None or not rounds(quantizer):
        return Route(_without_rounding(layer, quantizer), reason=_why_unrounded(layer, quantizer))
    if quantizer.normalizes:
        return Route(weighted.normalization, "elementwise", Reason.FLOAT_PARAMETERS)
    if kinds.is_projected_attention(layer):
        return Route(attention.projected, *_of_attention(quantizer, call))
    return _of_weights(quantizer, call)._replace(stores_integers=quantizer.stores_integers)


def run(call: Call, route: Route) -> Any:
    """Runs a call on its route. The products in a layer's own code each find one as they run."""
    call.kernel = route.kernel
    outputs = route.run(call)
    if (noted := _noted.get(None)) is not None and (route.kernel or call.products):
        own = [route._replace(kernel=k, reason=why or route.reason) for k, why in call.products]
        if route.run is weighted.weighted and _has_own_code(call.layer):
            own = own or [route._replace(kernel="elementwise")]
        elif route.kernel:
            own = [route]
        noted.setdefault(call.layer, []).extend(own)
    return outputs


def noting() -> contextlib.AbstractContextManager[dict[keras.Layer, list[Route]]]:
    """Collects the routes that the layers with products take during the block."""
    return _scopes.holding(_noted, {})


def rounds(quantizer: LayerQuantizer | None) -> bool:
    """Whether a layer is converted and rounds anything itself, and not only through sublayers."""
    if quantizer is None or quantizer.precision == FLOAT32:
        return False
    layer = quantizer.layer
    if _internals.is_preprocessing(layer) or recurrent.rule_for(layer):
        return False
    if quantizer.normalizes:
        return quantizer.is_named
    is_own = kinds.is_attention(layer) or any(map(quantizer.owns, _internals.own_weights(layer)))
    return is_own or (quantizer.is_named and not tree.children(layer))


def _without_rounding(layer: keras.Layer, quantizer: LayerQuantizer | None) -> Callable[..., Any]:
    if quantizer is not None and batch_norm.takes(quantizer):
        return batch_norm.normalize
    if type(layer) in fused.LAYERS:
        return weighted.on_backend
    is_container = quantizer and quantizer.precision != FLOAT32 and _internals.sublayers(layer)
    return recurrent.rule_for(layer) or (weighted.container if is_container else Call.forward)


def _why_unrounded(layer: keras.Layer, quantizer: LayerQuantizer | None) -> Reason:
    if _internals.is_preprocessing(layer):
        return Reason.PREPROCESSING
    if kinds.computes(layer) and (quantizer is None or quantizer.precision == FLOAT32):
        return Reason.OVERRIDDEN
    if quantizer is not None and quantizer.normalizes:
        return Reason.NORMALIZATION
    if not layer.built and not isinstance(layer, keras.Model):
        return Reason.UNBUILT
    if isinstance(layer, keras.layers.RNN):
        return Reason.LOOP if quantizer else Reason.FLOAT_LOOP
    if _internals.own_state(layer):
        return Reason.NOT_TRAINABLE
    return Reason.CONTAINER if _internals.sublayers(layer) else Reason.NO_WEIGHTS


def _of_attention(quantizer: LayerQuantizer, call: Call | None) -> tuple[Kernel, Reason | None]:
    """Fuses attention where it can. Step by step, mantissas need one exponent for each tensor."""
    layer, given = quantizer.layer, call.bound().arguments if call else {}
    parts = _internals.AttentionParts(layer) if layer.built else None
    if parts is None or not parts.is_stock:
        return "float", Reason.CUSTOM_ATTENTION if parts else Reason.UNBUILT
    is_plain = not (call and (call.mode or quantizer.probe))
    is_usual = not (given.get("return_attention_scores") or tf.is_tensor(given.get("training")))
    is_sequence = len(parts.score_equation.partition(",")[0]) == 4  # Samples, steps, heads, depth.
    fuses = is_usual and is_sequence and 0 <= parts.dropout.rate < 1
    if is_plain and fuses and covers(quantizer.precision):
        return "attention", None
    is_masked = any(given.get(f"{name}_mask") is not None for name in ("query", "key", "value"))
    formats: Any = quantizer.precision.formats[1:]
    fits = all(operands.is_fixed(format) and format.ignores_shape for format in formats)
    if is_plain and fits and not is_masked and quantizer.plan.engine == "integer":
        return "batched", None
    return "float", Reason.FLOAT_ATTENTION if quantizer.plan.engine == "integer" else None


def _of_weights(quantizer: LayerQuantizer, call: Call | None) -> Route:
    """Multiplies mantissas where it can. Otherwise the layer's own code runs on rounded floats."""
    layer, is_integer = quantizer.layer, quantizer.plan.engine == "integer"
    is_table = isinstance(layer, keras.layers.Embedding)
    is_head = kinds.is_reversible(layer) and (not call or call.bound().arguments.get("reverse"))
    in_float: Kernel = "lookup" if is_table and not is_head else "float"
    if isinstance(layer, keras.layers.Attention):
        return Route(attention.scored, "float", Reason.NO_KERNEL if is_integer else None)
    if blocked.has_blocks(quantizer):
        is_known = blocked.takes(layer, call)
        reason = Reason.OPERAND_FORMATS if is_integer else Reason.SIMULATED
        reason = reason if is_known or is_table else Reason.UNKNOWN_BLOCKS
        return Route(blocked.product if is_known else weighted.weighted, in_float, reason)
    if _has_own_code(layer):
        unfit = operands.obstacle(quantizer.precision)
        is_wanted = operands.is_wanted(quantizer.plan.engine, quantizer.precision)
        stored = storage.obstacle_at(quantizer) if is_integer else Reason.SIMULATED
        kernel: Kernel = "matrix" if is_wanted and not unfit else "float"
        return Route(weighted.weighted, kernel, stored or unfit)
    if obstacle := _obstacle(quantizer) or (call and _obstacle_in(call)):
        return Route(weighted.weighted, in_float, obstacle if is_integer else Reason.SIMULATED)
    if is_table:
        run = integer.tied_head if is_head else integer.lookup
        return Route(run, "matrix" if is_head else "lookup", _what_stays_float(quantizer))
    return Route(integer.product, forms.kind_of(layer), _what_stays_float(quantizer))


def _has_own_code(layer: keras.Layer) -> bool:
    """Whether the layer's products are known only once its `call` has run."""
    return not (kinds.is_known(layer) or weighted.multiplies_its_input(layer))


def _what_stays_float(quantizer: LayerQuantizer) -> Reason | None:
    """Names what is not an integer in a layer that runs on mantissas."""
    layer = quantizer.layer
    if quantizer.plan.engine != "integer":
        return Reason.SIMULATED
    if isinstance(layer, keras.layers.Embedding):
        return None
    if forms.kind_of(layer) == "other":
        return Reason.UNUSUAL_PRODUCT
    if lora.is_enabled(layer):
        return Reason.SECOND_ADAPTER
    return None if quantizer.stores_integers else Reason.FLOAT_VARIABLES


def _obstacle(quantizer: LayerQuantizer) -> Reason | None:
    """Says why no call of the layer can run on mantissas."""
    layer, precision = quantizer.layer, quantizer.precision
    gradients: Any = precision.gradients
    if not kinds.is_known(layer):
        return Reason.NO_KERNEL
    if reason := storage.obstacle_at(quantizer) or operands.obstacle(precision):
        return reason
    if operands.per(precision) == "row" and layouts.is_causal(layer):
        return Reason.CAUSAL
    if hooks.is_patched(layer, kinds.ARITHMETIC):
        return Reason.PATCHED
    if kinds.is_reversible(layer):  # Without outliers, the class-count rule widens it too far.
        is_narrow = gradients and gradients.outliers and not storage.obstacle(layer, precision)
        return None if is_narrow else Reason.WIDE_HEAD
    has_no_rows = isinstance(layer, kinds.DENSE) and forms.kind_of(layer) == "other"
    if has_no_rows and not all(format and format.ignores_shape for format in precision.formats):
        return Reason.UNUSUAL_PRODUCT
    engine = "integer" if lora.is_enabled(layer) else quantizer.plan.engine
    is_wanted = operands.is_wanted(engine, precision)
    if isinstance(layer, keras.layers.Embedding):
        # Outliers per tensor are counted among the rows that were looked up, on either engine.
        is_wanted = engine == "integer" or (gradients.outliers and gradients.per == "tensor")
    return None if is_wanted else Reason.SIMULATED


def _obstacle_in(call: Call) -> Reason | None:
    """Says why this call cannot run on mantissas, although others of the layer can."""
    x, weights = call.bound().arguments["inputs"], integer.operands_of(call)
    if call.mode or not isinstance(x, tf.Tensor):
        return Reason.NOT_DENSE
    if not all(map(call.quantizer.owns, weights)):
        return Reason.SHARED_KERNEL
    is_table = isinstance(call.layer, keras.layers.Embedding)
    if (is_table or weights[1:]) and any(integer.is_read_as_floats(call, w) for w in weights):
        return Reason.IN_LOOP
    is_padded = call.input_mask(x) is not None and operands.per(call.precision) != "row"
    return Reason.PADDING if is_padded and not is_table else None
