"""Decides which weights the integer engine stores as mantissas."""

import keras

from tf_lowprec import _internals
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.precision import Precision
from tf_lowprec.inspection import kinds, layouts
from tf_lowprec.layers import lora
from tf_lowprec.layers.plan import ITSELF
from tf_lowprec.layers.quantizer import LayerQuantizer
from tf_lowprec.layers.reasons import Reason
from tf_lowprec.products import forms

_MOST_BITS = 16


def obstacle(layer: keras.Layer, precision: Precision, tied: bool = False) -> Reason | None:
    """Says why the layer's weights cannot be stored as integers. `None` if they can."""
    if not (kinds.is_known(layer) or any(map(layouts.is_matrix, _internals.own_weights(layer)))):
        return Reason.VECTORS
    if lora.is_enabled(layer) and kinds.is_reversible(layer):
        return Reason.TIED_ADAPTERS
    weights = precision.weights
    fits = isinstance(weights, DynamicFixedPoint) and (weights.bits <= _MOST_BITS or tied)
    return None if fits else Reason.WEIGHT_FORMAT


def obstacle_at(quantizer: LayerQuantizer) -> Reason | None:
    """Returns the `obstacle` of a converted layer, whose adapters may be one too."""
    layer = quantizer.layer
    has_adapters = lora.is_enabled(layer) and kinds.is_stock(layer, kinds.PRODUCTS)
    if has_adapters and not forms.ends_as_its_kernel(layer):
        return Reason.MERGED_ADAPTERS
    is_wide = ITSELF in quantizer.plan.tied or quantizer.stores_integers
    return obstacle(layer, quantizer.precision, is_wide)


def as_integers(quantizer: LayerQuantizer, variable: keras.Variable) -> bool:
    """Whether a weight that the layer has yet to claim is to be stored as mantissas.

    Beside LoRA's adapters only the frozen kernel is, so that any optimizer can train the rest.
    """
    layer = quantizer.layer
    if quantizer.plan.engine != "integer" or quantizer.weight_format is None:
        return False
    if obstacle_at(quantizer):
        return False
    return not lora.is_enabled(layer) or variable is lora.kernel_and_adapters(layer)[0]
