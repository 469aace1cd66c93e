"""`tf-lowprec export`: from a `.keras` file to a SavedModel or a LiteRT file."""

import re
import sys
import warnings
from pathlib import Path
from typing import Any

import keras

from tf_lowprec import _api as lp
from tf_lowprec.experiments.data.archive import read_numpy
from tf_lowprec.experiments.errors import UserError


def run_export(
    source: Path, target: Path, input_file: Path | None, options: dict[str, Any]
) -> None:
    """Loads the model without running any code from its file, and exports it with `options`."""
    is_litert = target.suffix == ".tflite"
    export: Any = lp.export_litert if is_litert else lp.export_saved_model
    keyword = "calibration_inputs" if is_litert else "example_inputs"
    inputs = {keyword: read_numpy(input_file) if input_file else None}
    try:
        model = keras.saving.load_model(source, compile=False, safe_mode=True)
    except Exception as error:  # A config that Keras cannot follow raises errors of every kind.
        reason = str(error).split("Full object config")[0][:300]
        raise UserError(
            f"cannot load {source}. If it has custom layers or Lambda code, load it in Python "
            f"and call tf_lowprec.{export.__name__}. Keras says: {reason}"
        ) from None
    try:
        with warnings.catch_warnings(record=True) as notes:
            export(model, target, **inputs, **options)
    except (FileExistsError, ValueError) as error:
        message = str(error).replace("ask to overwrite it", "pass --overwrite")
        raise UserError(re.sub(r"`tolerance=(.+?)`", r"--tolerance \1", message)) from None
    for note in notes:
        print("tf-lowprec: warning:", note.message, file=sys.stderr)
    print(f"Exported {source} to {target}")
