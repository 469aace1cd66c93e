"""A `.tflite` file that holds the trained mantissas."""

import importlib.util
import numbers
import os
import warnings
from typing import Any

import keras

from tf_lowprec.export import pipeline
from tf_lowprec.export.weights import variables

_TYPES = ("float32", "int8", "uint8")


def export_litert(
    model: keras.Model,
    path: str | os.PathLike[str],
    *,
    calibration_inputs: Any = None,
    input_type: str = "float32",
    output_type: str = "float32",
    input_signature: Any = None,
    tolerance: float = 0.2,
    overwrite: bool = False,
) -> None:
    """Writes a LiteRT (TFLite) file of built-in ops, whose int8 weights are the trained mantissas.

    The file is run beside the model, and appears at `path` whole or not at all. One that is far
    from the model raises a `ValueError`. A warning names each layer that it cannot hold or compute
    as integers. LoRA's adapters are merged into their kernels, which are rounded anew. This needs
    the `litert` extra.

    Args:
        model: A converted or hand-wrapped model, on either engine.
        path: The file to write, such as `"digits.tflite"`.
        calibration_inputs: A few hundred typical samples, as `model.predict` takes them: arrays in
            the structure of the inputs, or a data set or generator of batches. With them the file
            computes in integers. Without them the runtime quantizes activations as it goes.
        input_type: What the model's float inputs become: `"float32"`, or with `calibration_inputs`
            `"int8"` or `"uint8"`. The file holds their scales and zero points. An op that would
            then need floats is named in a `ValueError`.
        output_type: Likewise, for the float outputs.
        input_signature: `tf.TensorSpec`s in the structure of the inputs, to use instead of the
            model's own.
        tolerance: The largest relative L2 error of an output that is published. In an integer file,
            no channel may be off by more than 1.5 times this, relative to its own standard
            deviation. `math.inf` accepts any error.
        overwrite: Whether to replace an existing file.
    """
    for name, value in [("input_type", input_type), ("output_type", output_type)]:
        if not (isinstance(value, str) and value in _TYPES):
            raise ValueError(
                f"`{name}` must be 'float32', 'int8' or 'uint8'. Received: {name}={value!r}"
            )
        if value != "float32" and calibration_inputs is None:
            raise ValueError(f"`{name}={value!r}` needs `calibration_inputs`, to find the scales.")
    if isinstance(tolerance, bool) or not (isinstance(tolerance, numbers.Real) and tolerance > 0):
        raise ValueError(f"`tolerance` must be a number above 0. Received: tolerance={tolerance!r}")
    if importlib.util.find_spec("ai_edge_litert") is None:
        raise ImportError("export_litert needs ai-edge-litert: pip install 'tf_lowprec[litert]'")
    from tf_lowprec.export.litert.building import build
    from tf_lowprec.export.litert.ends import Types

    found, types = variables(model), Types(input_type, output_type)
    with pipeline.publishing("to LiteRT", path, overwrite) as target:
        content, notes = build(model, found, calibration_inputs, input_signature, types, tolerance)
        for note in notes:  # If warnings are errors, nothing is published.
            warnings.warn(note, stacklevel=2)
        target.write_bytes(content)
