"""Saves what trains in a layer: which parts are frozen, and which have LoRA's adapters.

A model that builds its own sublayers, as those of keras-hub do, has neither in its config.
"""

from typing import Any

import keras

from tf_lowprec import _internals, _versioning
from tf_lowprec.inspection import tree
from tf_lowprec.layers import hooks, lora
from tf_lowprec.layers.plan import ITSELF

# After its key, a frozen part has its own flag and its weights'. An adapted one has rank and alpha.
_ENTRIES = {"frozen": [(str, bool, [bool])], "adapters": [(str, int, float)]}


def get_config(layer: keras.Layer) -> dict[str, Any]:
    parts = _parts(layer).items()
    flags = [
        [key, x.trainable, [w.trainable for w in _internals.own_weights(x)]] for key, x in parts
    ]
    return {
        "frozen": [each for each in flags if not (each[1] and all(each[2]))],
        "adapters": [
            [key, int(x.lora_rank), float(x.lora_alpha)] for key, x in parts if lora.is_enabled(x)
        ],
    }


def restore(layer: keras.Layer, config: dict[str, Any], owner: str) -> None:
    """Applies what `get_config` has found, once the layer is built."""
    _versioning.check_entries(config, owner, _ENTRIES)
    if not (config.get("frozen") or config.get("adapters")):
        return
    if layer.built:
        return _apply(layer, config)

    def then_apply(own: Any, *args: Any) -> None:
        undo()
        own(*args)
        _apply(layer, config)

    undo = hooks.replace(layer, "build_from_config", then_apply)


def _apply(layer: keras.Layer, config: dict[str, Any]) -> None:
    parts = _parts(layer)
    wanted = {parts[key]: tuple(rest) for key, *rest in config.get("adapters", []) if key in parts}
    for part in parts.values():
        if isinstance(part, keras.Model) and hasattr(part, "save_lora_weights"):
            _enable_in_backbone(part, wanted)
        elif part in wanted and part.built and not lora.is_enabled(part):
            part.enable_lora(*wanted[part])
    frozen = {key: flags for key, *flags in config.get("frozen", [])}
    for key, part in parts.items():  # Parents come first, because their flag sets all inside.
        part.trainable, flags = frozen.get(key, (True, ()))
        for weight, flag in zip(_internals.own_weights(part), flags, strict=False):
            weight.trainable = flag


def _enable_in_backbone(backbone: Any, wanted: dict[keras.Layer, tuple[Any, ...]]) -> None:
    """Goes through keras-hub's own method if that can have made the adapters, so it knows them."""
    inside = [x for x in tree.layers_in(backbone)[1:] if hasattr(x, "enable_lora")]
    names = {x.name for x in inside if x in wanted}
    settings = {wanted.get(x) for x in inside if x.name in names}
    if len(settings) == 1 and (only := settings.pop()) and only[0] == only[1]:
        backbone.enable_lora(only[0], sorted(names))


def _parts(layer: keras.Layer) -> dict[str, keras.Layer]:
    return {ITSELF: layer} | {key: part for key, _, part in tree.paths(layer)}
