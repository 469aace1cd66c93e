"""Sends a model's own export methods to our writers, where theirs do not suit a converted one."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import keras

from tf_lowprec.inspection import tree
from tf_lowprec.layers import hooks


def _refuse_litert(*_: Any, **__: Any) -> None:
    raise ValueError(
        "Keras's LiteRT export cannot take a quantized model. Use "
        "`tf_lowprec.export_litert(model, path)`, which also keeps the trained integers."
    )


# The writers, by format. The `export` package, above this one, adds its own.
EXPORTERS: dict[str, Callable[..., None]] = {"litert": _refuse_litert}
# It adds stand-ins for other methods too, by name. Each takes the model and the model's method.
METHODS: dict[str, Callable[..., None]] = {}


def hook(model: keras.Layer | None) -> None:
    """Hooks a converted model, or a plain one that has turned out to hold converted layers."""
    if isinstance(model, keras.Model) and "export" not in vars(model):
        hooks.replace(model, "export", functools.partial(_export, model))
        for part, name in itertools.product(tree.layers_in(model), METHODS):
            if isinstance(part, keras.Model) and hasattr(part, name) and name not in vars(part):
                hooks.replace(part, name, functools.partial(METHODS[name], part))


def _export(
    model: keras.Model,
    own: Callable[..., Any],
    filepath: Any,
    format: str = "tf_saved_model",
    *args: Any,
    **kwargs: Any,
) -> Any:
    if format in EXPORTERS:
        return EXPORTERS[format](model, filepath, *args, **kwargs)
    return own(filepath, format, *args, **kwargs)
