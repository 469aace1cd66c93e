"""Train Keras models in limited precision. Only the names in `__all__` are public."""

# ruff: noqa: F405

import importlib
from typing import TYPE_CHECKING, Any

from tf_lowprec import _launch

__all__ = [
    "ClassifierBitWidth",
    "DynamicFixedPoint",
    "FloatingPoint",
    "LazyAdam",
    "LazySGD",
    "Precision",
    "PrecisionMonitor",
    "QuantizeWrapper",
    "classifier_bits",
    "dequantize_model",
    "export_saved_model",
    "memory_report",
    "quantize",
    "quantize_model",
    "save_fixed_point",
    "summary",
]

if TYPE_CHECKING or not _launch.is_command():
    from tf_lowprec._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module("tf_lowprec._api"), name)
