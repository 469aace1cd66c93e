"""TensorFlow's converter for LiteRT."""

import warnings
from typing import Any


def keep_input_scales_out_of_kernels(converter: Any) -> None:
    """Stops the converter from folding a factor for each input into a Dense kernel.

    Such a kernel would no longer be its mantissas times a scale for each output channel.
    """
    converter._experimental_disable_fuse_mul_and_fc = True


def skip_repacking(converter: Any) -> None:
    """Makes a converter return its float file as it is first written.

    It would pack the file twice more, to share equal buffers and to add metadata, and each time
    hold four copies of the weights.
    """
    converter.exclude_conversion_metadata = True
    converter._optimize_tflite_model = lambda content, *_, **__: content


def calibrated(content: bytes, samples: list[list[Any]]) -> bytes:
    """A float file with the range of each activation added.

    A sample lists its arrays in the order of the graph's inputs. The converter's public way runs
    this together with the conversion, and then ignores the setting above.
    """
    from tensorflow.lite.python.optimize.calibrator import Calibrator

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*tf.lite.Interpreter is deprecated")
        return Calibrator(content).calibrate(lambda: iter(samples))


def quantized(content: bytes, in_float: list[str]) -> bytes:
    """A calibrated file in integers, except for the ops whose results are named in `in_float`."""
    from tensorflow.lite.python.convert import mlir_quantize

    return mlir_quantize(content, denylisted_nodes=in_float or None)
