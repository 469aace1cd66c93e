"""Train Keras models in limited precision. Only the names in `__all__` are public."""

# ruff: noqa: F405

from typing import TYPE_CHECKING

from tf_lowprec import _launch, _versioning

__version__ = _versioning.VERSION

__all__ = [
    "ClassifierBitWidth",
    "DynamicFixedPoint",
    "FloatingPoint",
    "Lazy",
    "LazyAdam",
    "LazySGD",
    "Microscaling",
    "Precision",
    "PrecisionMonitor",
    "QuantizeWrapper",
    "choose_precision",
    "classifier_bits",
    "compare",
    "dequantize_model",
    "export_gguf",
    "export_litert",
    "export_saved_model",
    "memory_report",
    "quantize",
    "quantize_model",
    "save_fixed_point",
    "summary",
]

if TYPE_CHECKING or not _launch.runs_as_module():
    from tf_lowprec._api import *  # noqa: F403
