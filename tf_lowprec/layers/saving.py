"""A converted layer's own variables in a weights file."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import keras

from tf_lowprec import _internals, storage

if TYPE_CHECKING:
    from tf_lowprec.layers.site import Site


def save(site: "Site", own: Callable[[Any], None], store: Any) -> None:
    if _lists_everything(site):
        keras.Layer.save_own_variables(site.layer, store)
    else:
        own(store)


def load(site: "Site", own: Callable[[Any], None], store: Any) -> None:
    """Also takes what a float layer or a simulated one has saved."""
    variables, count = _variables(site), len(store.keys())
    if site.weights and not count:
        raise ValueError(
            f"The file holds nothing for {site.layer.name!r}. If it is a float model's, load it "
            f"before wrapping the layers, or into a model from `quantize_model`."
        )
    if not _lists_everything(site):
        return own(store)
    if site.stores_integers and "float" in store["0"].dtype.name:
        kept = [v for v in variables if v is site.seed or not site.added(v)]
        variables = [v.weight if isinstance(v, storage.Mantissa) else v for v in kept]
    if count == len(variables) - 1:
        variables = [v for v in variables if v is not site.seed]
    if count != len(variables):  # A float layer saves LoRA merged. Anything else is an error.
        return own(store)
    for i, variable in enumerate(variables):
        variable.assign(store[str(i)][()])


def _variables(site: "Site") -> list[keras.Variable]:
    return _internals.own_weights(site.layer) + _internals.own_state(site.layer)


def _lists_everything(site: "Site") -> bool:
    """Dense and its kin save a fixed list of attributes, and merge LoRA, which leaves the grid."""
    has_more = any(map(site.added, _variables(site))) or getattr(site.layer, "lora_enabled", False)
    return has_more and type(site.layer).save_own_variables.__module__.startswith("keras.")
