"""TensorFlow's converter for LiteRT."""

import warnings
from typing import Any


def keep_input_scales_out_of_kernels(converter: Any) -> None:
    """Or it folds a factor for each input into a Dense kernel, which then leaves its grid."""
    converter._experimental_disable_fuse_mul_and_fc = True


def calibrated_and_quantized(content: bytes, samples: list[dict[str, Any]]) -> bytes:
    """The converter's second half, on a float file. Run as one, it ignores the setting above."""
    from tensorflow.lite.python.convert import mlir_quantize
    from tensorflow.lite.python.optimize.calibrator import Calibrator

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*tf.lite.Interpreter is deprecated")
        return mlir_quantize(Calibrator(content).calibrate(lambda: iter(samples)))
