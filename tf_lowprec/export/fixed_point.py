"""A plain `.npz` of mantissas and exponents, for hardware."""

import os
from typing import Any

import keras
import numpy as np

from tf_lowprec import _versioning
from tf_lowprec.export import pipeline
from tf_lowprec.export.weights import entries
from tf_lowprec.formats import blocks
from tf_lowprec.formats.bits import BIAS


def save_fixed_point(
    model: keras.Model, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Writes the weights to a plain `.npz`, for loading onto hardware.

    A fixed-point weight is `<layer>/<weight>/mantissa` times two to the power of `.../exponent`,
    and `.../bits` is its width. The exponent is a scalar, or with `per="channel"` or `"row"` an
    array that broadcasts against the mantissas. A `Microscaling` weight has `.../elements` and
    `.../scales` in their OCP encodings, `.../element` and `.../block_axis`. Any other variable is
    `<layer>/<weight>/value`.

    Args:
        model: A converted or hand-wrapped model, on either engine.
        path: The file to write.
        overwrite: Whether to replace an existing file.
    """
    found = entries(model)
    # With scalar exponents alone it is a file of format 1, which every reader can take.
    version = 2 if any(entry.is_fine or entry.table is not None for entry in found) else 1
    arrays: dict[str, Any] = {k: np.int32(v) for k, v in _versioning.stamped({}, version).items()}
    for entry in found:
        if entry.exponent is None:
            arrays[f"{entry.name}/value"] = entry.values.numpy()
        elif entry.table is not None:
            weight = entry.variable
            arrays[f"{entry.name}/elements"] = entry.values.numpy()
            arrays[f"{entry.name}/scales"] = np.uint8(entry.exponent + BIAS)
            arrays[f"{entry.name}/element"] = weight.format.element
            arrays[f"{entry.name}/block_axis"] = np.int32(
                blocks.axes(weight.ndim, weight.layout).start
            )
        else:
            arrays[f"{entry.name}/mantissa"] = entry.values.numpy()
            arrays[f"{entry.name}/exponent"] = entry.exponent
            arrays[f"{entry.name}/bits"] = np.int32(entry.bits)
    with pipeline.publishing("the weights", path, overwrite) as target, target.open("wb") as file:
        np.savez(file, **arrays)
