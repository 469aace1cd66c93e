"""A `.tflite` file that holds the trained mantissas."""

import importlib.util
import os
import warnings
from typing import Any

import keras

from tf_lowprec.export.atomic import local, staged
from tf_lowprec.export.weights import entries


def export_litert(
    model: keras.Model,
    path: str | os.PathLike[str],
    *,
    calibration_inputs: Any = None,
    input_signature: Any = None,
    overwrite: bool = False,
) -> None:
    """Writes a LiteRT (TFLite) file of built-in ops, whose int8 weights are the trained mantissas.

    The file is run once, and appears at `path` whole or not at all. A warning names each layer that
    it cannot hold or compute as integers. This needs the `litert` extra.

    Args:
        model: A converted or hand-wrapped model, on either engine.
        path: The file to write, such as `"digits.tflite"`.
        calibration_inputs: A few hundred typical samples, as `model.predict` takes them: arrays in
            the structure of the inputs, or a data set or generator of batches. With them the file
            is integer throughout, between float inputs and outputs. Without them the runtime
            quantizes activations as it goes.
        input_signature: `tf.TensorSpec`s in the structure of the inputs, to use instead of the
            model's own.
        overwrite: Whether to replace an existing file.
    """
    if importlib.util.find_spec("ai_edge_litert") is None:
        raise ImportError("export_litert needs ai-edge-litert: pip install 'tf_lowprec[litert]'")
    from tf_lowprec.export.litert.building import build

    path = local(path)
    if path.is_dir():
        raise IsADirectoryError(f"`path` must name a file, and {path} is a directory.")
    weights = entries(model)
    with staged(path, overwrite) as target:
        content, notes = build(model, weights, calibration_inputs, input_signature)
        for note in notes:  # If warnings are errors, nothing is published.
            warnings.warn(note, stacklevel=2)
        target.write_bytes(content)
