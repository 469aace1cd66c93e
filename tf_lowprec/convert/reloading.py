"""Refuses to save a model whose config would not build it again."""

import contextlib
import random
import re
import warnings
from collections.abc import Iterator
from typing import Any

import keras

from tf_lowprec import _internals
from tf_lowprec.inspection import kinds, tree
from tf_lowprec.inspection.kinds import original_class
from tf_lowprec.layers import hooks, lora, parts
from tf_lowprec.layers.quantizer import quantizer_of
from tf_lowprec.layers.wrapper import QuantizeWrapper

# Any other error may be cured by the arguments of `load_model`, such as `custom_objects`.
_WRONG_ARGUMENTS = re.compile(r"missing \d+ required .*|got an unexpected keyword argument .*")


def float_config(layer: keras.Layer) -> dict[str, Any]:
    """Serializes a converted layer or model as the float one, without its compilation."""
    config = keras.saving.serialize_keras_object(hooks.twin(layer, original_class(layer)))
    parts.mark(layer, as_floats=False)
    config.pop("compile_config", None)
    return config | {"config": parts.completed(layer, config["config"])}


def check(model: keras.Model) -> None:
    """Raises if a layer would come back with other weights, or not at all."""
    wrapped = [x.layer for x in tree.layers_in(model) if isinstance(x, QuantizeWrapper)]
    for layer in [model] if quantizer_of(model) else wrapped:
        if all(map(kinds.is_from_keras, tree.layers_in(layer))):
            continue
        config = float_config(layer)
        with _internals.without_values():  # This is quick, and takes no memory.
            is_suspect = _fault(layer, config)
        if is_suspect and (fault := _fault(layer, config)):
            raise ValueError(
                f"The model is not saved, because it could not be loaded. {fault} Make "
                f"`get_config` return every argument of the constructor, or use `save_weights`."
            )


def _fault(layer: keras.Layer, config: dict[str, Any]) -> str | None:
    classes = {cls.__name__: cls for cls in map(original_class, tree.layers_in(layer))}
    try:
        with _leaving_no_trace():
            new = keras.saving.deserialize_keras_object(config, classes)
    except Exception as error:  # The user's constructor may raise anything.
        found = _WRONG_ARGUMENTS.search(str(error))
        return found and f"Building {layer.name!r} from its config fails: {found[0]}."
    rebuilt = {"": new} | {key: x for key, _, x in tree.paths(new)}
    for key, old in [("", layer), *((key, x) for key, _, x in tree.paths(layer))]:
        other = rebuilt.get(key)
        nearest = max((k for k in rebuilt if not k or f"{key}/".startswith(f"{k}/")), key=len)
        if not rebuilt[nearest].built:
            continue  # Its first call may yet build it.
        if (shapes := _shapes(old)) != (others := _shapes(other)):
            return f"Layer {old.name!r} has weights of {shapes}, and its config gives {others}."
    return None


def _shapes(layer: keras.Layer | None) -> list[tuple[int, ...]]:
    weights = [] if layer is None else _internals.own_weights(layer)
    return [tuple(w.shape) for w in weights if not lora.is_adapter(w)]


@contextlib.contextmanager
def _leaving_no_trace() -> Iterator[None]:
    """Keeps the trial from warning, and from using up the seeds that Keras draws from `random`."""
    state = random.getstate()
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        random.setstate(state)
