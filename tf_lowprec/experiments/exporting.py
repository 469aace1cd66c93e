"""`tf-lowprec export`: from a `.keras` file to a SavedModel."""

import zipfile
from pathlib import Path
from typing import Any

import keras

from tf_lowprec import _api as lp
from tf_lowprec.experiments.data.archive import read_numpy
from tf_lowprec.experiments.errors import UserError


def run_export(
    source: Path, target: Path, activations: Any, example_file: Path | None, overwrite: bool
) -> None:
    """Loads the model without running any code from its file, and exports it."""
    export = lp.export_saved_model  # Resolving the name also registers the library with Keras.
    example_inputs = read_numpy(example_file) if example_file else None
    try:
        model = keras.saving.load_model(source, compile=False, safe_mode=True)
    except (ValueError, TypeError, KeyError, OSError, zipfile.BadZipFile) as error:
        reason = str(error).split("Full object config")[0][:300]
        raise UserError(
            f"cannot load {source}. If it has custom layers or Lambda code, load it in Python "
            f"and call tf_lowprec.export_saved_model. Keras says: {reason}"
        ) from None
    try:
        export(
            model,
            target,
            activations=activations,
            example_inputs=example_inputs,
            overwrite=overwrite,
        )
    except (FileExistsError, ValueError) as error:
        raise UserError(str(error).replace("ask to overwrite it", "pass --overwrite")) from None
    print(f"Exported {source} to {target}")
