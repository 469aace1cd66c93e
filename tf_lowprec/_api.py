"""Imports the public names, which registers the saved classes with Keras."""

from tf_lowprec.backend.rounding import quantize as quantize
from tf_lowprec.convert.class_count import classifier_bits as classifier_bits
from tf_lowprec.convert.classifier import ClassifierBitWidth as ClassifierBitWidth
from tf_lowprec.convert.model import dequantize_model as dequantize_model
from tf_lowprec.convert.model import quantize_model as quantize_model
from tf_lowprec.export import onnx as _onnx  # noqa: F401  # It serves `model.export`.
from tf_lowprec.export.fixed_point import save_fixed_point as save_fixed_point
from tf_lowprec.export.language import hub_folder as _folder  # noqa: F401  # It serves keras-hub.
from tf_lowprec.export.language.llama_cpp import export_gguf as export_gguf
from tf_lowprec.export.litert.api import export_litert as export_litert
from tf_lowprec.export.saved_model import export_saved_model as export_saved_model
from tf_lowprec.formats.fixed_point import DynamicFixedPoint as DynamicFixedPoint
from tf_lowprec.formats.floating_point import FloatingPoint as FloatingPoint
from tf_lowprec.formats.microscaling import Microscaling as Microscaling
from tf_lowprec.formats.precision import Precision as Precision
from tf_lowprec.layers.wrapper import QuantizeWrapper as QuantizeWrapper
from tf_lowprec.optimizers.adam import LazyAdam as LazyAdam
from tf_lowprec.optimizers.sgd import LazySGD as LazySGD
from tf_lowprec.optimizers.wrapper import Lazy as Lazy
from tf_lowprec.reports.choice import choose_precision as choose_precision
from tf_lowprec.reports.comparison import compare as compare
from tf_lowprec.reports.memory import memory_report as memory_report
from tf_lowprec.reports.monitor import PrecisionMonitor as PrecisionMonitor
from tf_lowprec.reports.summary import summary as summary
