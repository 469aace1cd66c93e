"""Sends `model.export` to our own writer, for the formats in which Keras's cannot hold rounding."""

import functools
from collections.abc import Callable
from typing import Any

import keras

from tf_lowprec.layers import hooks


def _refuse_litert(*_: Any, **__: Any) -> None:
    raise ValueError(
        "Keras's LiteRT export cannot take a quantized model. Use "
        "`tf_lowprec.export_litert(model, path)`, which also keeps the trained integers."
    )


# The writers, by format. The `export` package, above this one, adds its own.
EXPORTERS: dict[str, Callable[..., None]] = {"litert": _refuse_litert}


def hook(model: keras.Layer | None) -> None:
    """Hooks a converted model, or a plain one that has turned out to hold converted layers."""
    if isinstance(model, keras.Model) and "export" not in vars(model):
        hooks.replace(model, "export", functools.partial(_export, model))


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
