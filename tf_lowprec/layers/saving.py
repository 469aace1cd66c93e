"""A converted layer's own variables in a weights file."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from tf_lowprec import _internals
from tf_lowprec.layers import lora
from tf_lowprec.layers.quantizer import LayerQuantizer
from tf_lowprec.weights.variables import Mantissa, Weight


def save(quantizer: LayerQuantizer, own: Callable[[Any], None], store: Any) -> None:
    """Writes the layer's variables as they are stored, so that they come back exactly."""
    if not _lists_everything(quantizer):
        return own(store)
    keras.Layer.save_own_variables(quantizer.layer, store)
    if lora.is_enabled(quantizer.layer):
        store[lora.SCALE] = np.float64(lora.scale_of(quantizer.layer))


def load(quantizer: LayerQuantizer, own: Callable[[Any], None], store: Any) -> None:
    """Reads what `save` wrote, or what a float layer or a simulated one has saved."""
    layer = quantizer.layer
    if quantizer.weights and not len(store.keys()):
        raise ValueError(
            f"The file holds nothing for {layer.name!r}. If it is a float model's, load it "
            f"before wrapping the layers, or into a model from `quantize_model`."
        )
    if hasattr(layer, "enable_lora") and layer.built and _saves_as_keras(quantizer):
        store = lora.fitted(layer, store)
    if not _lists_everything(quantizer):
        return own(store)
    variables, count = _variables(quantizer), len(store.keys())
    if quantizer.stores_integers and "float" in store["0"].dtype.name:
        kept = [v for v in variables if v is quantizer.seed or not quantizer.added(v)]
        variables = [v.weight if isinstance(v, Mantissa) else v for v in kept]
    if count == len(variables) - 1:
        variables = [v for v in variables if v is not quantizer.seed]
    if count != len(variables):  # The file is for another layer, which Keras's error explains.
        return own(store)
    for i, variable in enumerate(variables):
        write = variable.store if isinstance(variable, Weight) else variable.assign
        write(store[str(i)][()])


def _variables(quantizer: LayerQuantizer) -> list[keras.Variable]:
    return _internals.own_weights(quantizer.layer) + _internals.own_state(quantizer.layer)


def _lists_everything(quantizer: LayerQuantizer) -> bool:
    """Whether to save all variables in place of the layer's own choice.

    Dense and its kin save a fixed list of attributes, which has no exponents and no seed. They also
    merge LoRA's adapters into the kernel, which would leave the grid.
    """
    has_more = any(map(quantizer.added, _variables(quantizer))) or lora.is_enabled(quantizer.layer)
    return has_more and _saves_as_keras(quantizer)


def _saves_as_keras(quantizer: LayerQuantizer) -> bool:
    return type(quantizer.layer).save_own_variables.__module__.startswith("keras.")
