"""A converted layer's own variables in a weights file."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import keras
import numpy as np

from tf_lowprec import _internals, storage
from tf_lowprec.layers import lora

if TYPE_CHECKING:
    from tf_lowprec.layers.site import Site


def save(site: "Site", own: Callable[[Any], None], store: Any) -> None:
    """Writes the layer's variables as they are stored, so that they come back exactly."""
    if not _lists_everything(site):
        return own(store)
    keras.Layer.save_own_variables(site.layer, store)
    if lora.is_enabled(site.layer):
        store[lora.SCALE] = np.float64(lora.scale_of(site.layer))


def load(site: "Site", own: Callable[[Any], None], store: Any) -> None:
    """Reads what `save` wrote, or what a float layer or a simulated one has saved."""
    if site.weights and not len(store.keys()):
        raise ValueError(
            f"The file holds nothing for {site.layer.name!r}. If it is a float model's, load it "
            f"before wrapping the layers, or into a model from `quantize_model`."
        )
    if hasattr(site.layer, "enable_lora") and site.layer.built and _saves_as_keras(site):
        store = lora.fitted(site.layer, store)
    if not _lists_everything(site):
        return own(store)
    variables, count = _variables(site), len(store.keys())
    if site.stores_integers and "float" in store["0"].dtype.name:
        kept = [v for v in variables if v is site.seed or not site.added(v)]
        variables = [v.weight if isinstance(v, storage.Mantissa) else v for v in kept]
    if count == len(variables) - 1:
        variables = [v for v in variables if v is not site.seed]
    if count != len(variables):  # The file is for another layer, which Keras's error explains.
        return own(store)
    for i, variable in enumerate(variables):
        write = variable.store if isinstance(variable, storage.Weight) else variable.assign
        write(store[str(i)][()])


def _variables(site: "Site") -> list[keras.Variable]:
    return _internals.own_weights(site.layer) + _internals.own_state(site.layer)


def _lists_everything(site: "Site") -> bool:
    """Whether to save all variables in place of the layer's own choice.

    Dense and its kin save a fixed list of attributes, which has no exponents and no seed. They also
    merge LoRA's adapters into the kernel, which would leave the grid.
    """
    has_more = any(map(site.added, _variables(site))) or lora.is_enabled(site.layer)
    return has_more and _saves_as_keras(site)


def _saves_as_keras(site: "Site") -> bool:
    return type(site.layer).save_own_variables.__module__.startswith("keras.")
