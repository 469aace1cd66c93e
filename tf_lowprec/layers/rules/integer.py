"""The integer engine: which layers it stores as integers, and how they multiply."""

from typing import Any

import keras
import tensorflow as tf

from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.layout import Layout, sizes_of
from tf_lowprec.formats.precision import Precision
from tf_lowprec.inspection import kinds, layouts
from tf_lowprec.layers import hooks, lora, recognition
from tf_lowprec.layers.call import Call
from tf_lowprec.layers.plan import ITSELF
from tf_lowprec.layers.quantizer import LayerQuantizer
from tf_lowprec.layers.rules.rule import Rule
from tf_lowprec.layers.rules.weighted import weighted
from tf_lowprec.products import forms, low_rank
from tf_lowprec.products.lookup import look_up
from tf_lowprec.products.multiply import Kernel, multiply
from tf_lowprec.products.roundings import FixedPoint
from tf_lowprec.weights.variables import Weight

_MAX_STORED_BITS = 16
_WITH_KERNELS = *kinds.DENSE, keras.layers.Conv1D, keras.layers.Conv2D, keras.layers.Embedding


def storage_obstacle(layer: keras.Layer, precision: Precision, tied: bool = False) -> str | None:
    """Says why the layer's weights cannot be stored as integers. `None` if they can."""
    if not (kinds.is_stock(layer, _WITH_KERNELS) or kinds.is_reversible(layer)):
        return f"no integer kernel for {type(layer).__name__}"
    if lora.is_enabled(layer) and kinds.is_reversible(layer):
        return "no integer kernel for LoRA in a tied head"
    weights = precision.weights
    if not isinstance(weights, DynamicFixedPoint) or (weights.bits > _MAX_STORED_BITS and not tied):
        return f"integer storage needs fixed-point weights of at most {_MAX_STORED_BITS} bits"
    return None


def obstacle_at(quantizer: LayerQuantizer) -> str | None:
    """Returns the `storage_obstacle` of a converted layer."""
    if _merges_adapters(quantizer):
        return "LoRA's adapters are merged into a float kernel"
    return storage_obstacle(quantizer.layer, quantizer.precision, ITSELF in quantizer.plan.tied)


def stores_as_integers(quantizer: LayerQuantizer, variable: keras.Variable) -> bool:
    """Whether a weight that the layer has yet to claim is to be stored as mantissas.

    Beside LoRA's adapters only the frozen kernel is, so that any optimizer can train the rest.
    """
    layer = quantizer.layer
    if quantizer.plan.engine != "integer" or obstacle_at(quantizer):
        return False
    return not lora.is_enabled(layer) or variable is lora.kernel_and_adapters(layer)[0]


def _merges_adapters(quantizer: LayerQuantizer) -> bool:
    """Whether the layer has adapters that `low_rank` cannot take."""
    layer = quantizer.layer
    if not (lora.is_enabled(layer) and kinds.is_stock(layer, _WITH_KERNELS)):
        return False
    fits = isinstance(layer, keras.layers.Embedding) or forms.ends_as_its_kernel(layer)
    return not fits


def product_obstacle(precision: Precision) -> str | None:
    """Says why integer weights have to be decoded and multiplied as floats. `None` if not."""
    weights, activations, gradients = precision.formats
    if not (
        isinstance(weights, DynamicFixedPoint)
        and isinstance(activations, DynamicFixedPoint)
        and isinstance(gradients, DynamicFixedPoint)
        and not (activations.stochastic or gradients.stochastic)
    ):
        return "integer products need fixed-point activations and gradients that are not stochastic"
    if weights.per == "row" or activations.per == "channel":
        return "integer products need exponents that do not vary along the summed axis"
    return None


def product_obstacle_at(quantizer: LayerQuantizer) -> str | None:
    """Returns the `product_obstacle` of a converted layer."""
    has_rows = getattr(quantizer.precision.activations, "per", None) == "row"
    if has_rows and layouts.is_causal(quantizer.layer):
        return "a causal convolution has an exponent for each step, so it multiplies in float"
    return product_obstacle(quantizer.precision)


def _takes(quantizer: LayerQuantizer) -> bool:
    """Takes the layers that store integers, and two kinds whose variables are floats.

    Those are depthwise layers on the integer engine, and layers with finer exponents or outliers.
    The latter round the gradient once for each backward product, which Keras's gradient cannot do.
    It takes those with LoRA's adapters too, so that both engines keep them apart.
    """
    layer, precision = quantizer.layer, quantizer.precision
    if quantizer.stores_integers:
        return True
    is_fine = any(format and format.is_fine for format in precision.formats)
    if kinds.is_stock(layer, kinds.DEPTHWISE):
        return (is_fine or quantizer.plan.engine == "integer") and not product_obstacle(precision)
    if isinstance(layer, keras.layers.Embedding):
        # Outliers per tensor are counted among the rows that were looked up, on both engines.
        gradients: Any = precision.gradients
        is_fine = bool(gradients and gradients.outliers and gradients.per == "tensor")
    return (is_fine or lora.is_enabled(layer)) and not storage_obstacle(layer, precision)


def multiplies_mantissas(quantizer: LayerQuantizer) -> bool:
    """Whether the layer has a kernel that it multiplies as mantissas."""
    layer = quantizer.layer
    has_kernel = layer.built and _takes(quantizer) and not isinstance(layer, keras.layers.Embedding)
    return has_kernel and not (_merges_adapters(quantizer) or product_obstacle_at(quantizer))


def can_take(call: Call, x: Any, kernel: Weight) -> bool:
    """Whether this call can multiply `x` by the mantissas of `kernel`, or look it up in them."""
    # A kernel that a loop over time holds has its gradient summed before that is rounded. One that
    # another layer owns has that layer's format.
    is_free = call.quantizer.owns(kernel) and not call.holds(kernel)
    return is_free and isinstance(x, tf.Tensor) and not (call.mode or call.in_control_flow())


def _product(call: Call) -> Any:
    """Computes what `weighted` does, but on mantissas. Where it cannot, it calls `weighted`."""
    layer = call.layer
    is_changed = hooks.is_patched(layer, kinds.ARITHMETIC) or _merges_adapters(call.quantizer)
    is_known = kinds.is_stock(layer, _WITH_KERNELS + kinds.DEPTHWISE)
    if is_changed or not is_known or product_obstacle_at(call.quantizer):
        return weighted(call)
    x = call.bound().arguments["inputs"]
    is_table = isinstance(layer, keras.layers.Embedding)
    if lora.is_enabled(layer):
        kernel, *adapters = lora.kernel_and_adapters(layer)
    else:  # The user may have put another layer's weight in this attribute.
        kernel, adapters = layer.embeddings if is_table else layer.kernel, []
    if not all(can_take(call, x, weight) for weight in (kernel, *adapters)):
        return weighted(call)
    if adapters:
        adapters[1] = tf.convert_to_tensor(adapters[1]) * lora.scale_of(layer)
    formats: Any = call.precision.formats
    _, activations, gradients = formats
    if is_table:
        rows = look_up(x, kernel, gradients)
        return call.gradient(rows + low_rank.rows(x, *adapters) if adapters else rows)
    # Padding needs an exponent of its own. An einsum that is no matrix product has no rows.
    is_padded = call.input_mask(x) is not None and activations.per != "row"
    has_no_rows = isinstance(layer, kinds.DENSE) and forms.kind_of(layer) == "other"
    if is_padded or (has_no_rows and not all(format.ignores_shape for format in formats)):
        return weighted(call)

    form = forms.of_layer(layer, x, kernel.shape, formats)
    call.watch_activation(x)
    has_bias = layer.bias is not None and (isinstance(layer, kinds.DENSE) or layer.use_bias)
    bias = tf.convert_to_tensor(layer.bias) if has_bias else None
    inside = [tf.reshape(bias, [-1])] if bias is not None and form.takes_bias(bias.shape) else []
    layout = Layout.vectors(2) if form.product.kind == "matrix" else kernel.layout
    rounding, (source, stored) = FixedPoint(activations, gradients, layout), kernel.operands()
    x, w = form.x.merge(x), Kernel(source, stored, form.w, kernel.trainable)
    y = multiply(form.product, rounding, x, w, *inside)
    if adapters:
        y += tf.reshape(low_rank.product(form, rounding, x, kernel, *adapters), sizes_of(y))
    y = form.y.unmerge(y)
    if bias is None or inside:
        return recognition.activate(layer.activation, call.watch_gradient(y), call.precision)
    # Where one rounding of the gradient serves both products, the bias has to get that one too.
    rounds_once = not any(format.is_fine for format in formats)
    y = call.gradient(y + bias) if rounds_once else call.watch_gradient(y + bias)
    return recognition.activate(layer.activation, y, call.precision)


PRODUCT = Rule(_takes, _product)
