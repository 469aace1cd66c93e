"""Reads `.npz` archives and brings their arrays to one form."""

import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from tf_lowprec.experiments.errors import UserError


def read_numpy(path: Path) -> np.ndarray | dict[str, np.ndarray]:
    """The array of a `.npy` file or the arrays of a `.npz` file. Never unpickles."""
    if path.exists() and not path.is_file():  # Opening a pipe would wait for a writer.
        raise UserError(f"cannot read {path}: it is not a regular file")
    try:
        file = path.open("rb")
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror or error}") from None
    try:
        with file:
            return _read_array(file) if _is_array(file) else _read_archive(file)
    except MemoryError:
        raise UserError(f"{path} is damaged, or holds more than fits in memory") from None
    except Exception as error:  # NumPy's parser and the decompressors raise errors of every kind.
        if "Object arrays" in str(error):
            raise UserError(f"{path} holds pickled objects: save numeric arrays only") from None
        raise UserError(f"{path} is truncated, damaged or not a NumPy file") from None


def _is_array(file: IO[bytes]) -> bool:
    start = file.read(len(np.lib.format.MAGIC_PREFIX))
    file.seek(0)
    return start == np.lib.format.MAGIC_PREFIX


def _read_array(file: IO[bytes]) -> np.ndarray:
    """Unlike `np.load`, reads to the end, which is where a zip member's checksum is compared."""
    array = np.lib.format.read_array(file, allow_pickle=False)
    if file.read(1):
        raise ValueError("The header describes fewer bytes than there are.")
    return array


def _read_archive(file: IO[bytes]) -> dict[str, np.ndarray]:
    arrays = {}
    with zipfile.ZipFile(file) as archive:
        for entry in archive.infolist():
            with archive.open(entry) as member:
                if _is_array(member):
                    arrays[entry.filename.removesuffix(".npy")] = _read_array(member)
                else:
                    member.read()  # Its checksum tells a damaged array from a file such as a note.
    return arrays


def pick(arrays: dict[str, np.ndarray], key: str) -> np.ndarray:
    """The numeric, finite and non-empty array under `key`."""
    if key not in arrays:
        raise UserError(f"no array {key}; it has: {', '.join(arrays) or 'none'}")
    array = np.asarray(arrays[key])
    if array.dtype.kind not in "buif":
        raise UserError(f"{key} must hold numbers, got {array.dtype}")
    if not array.size:
        raise UserError(f"{key} is empty")
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        raise UserError(f"{key} holds NaN or infinite values")
    return array


def as_images(array: np.ndarray, key: str) -> np.ndarray:
    """uint8 images with a channel axis, from values in 0..1 or in 0..255."""
    images = array[..., None] if array.ndim == 3 else array
    if images.ndim != 4 or images.shape[-1] not in (1, 3):
        raise UserError(
            f"{key} must have the shape (count, height, width) or (count, height, width, 1 or 3), "
            f"got {array.shape}"
        )
    low, high = float(images.min()), float(images.max())
    # Fractions that end a little above 1 are standardized or overshooting, not nearly black.
    unclear = 1 < high < 16 and bool((images != np.rint(images)).any())
    if not 0 <= low <= high <= 255 or unclear:
        raise UserError(f"{key} runs from {low:g} to {high:g}: scale it to 0..1 or to 0..255")
    if high <= 1:
        images = images.astype(np.float32) * 255
    return images if images.dtype == np.uint8 else np.rint(images).astype(np.uint8)


def as_labels(array: np.ndarray, key: str, count: int) -> np.ndarray:
    """`count` class numbers, from a vector, a column or one-hot rows."""
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    elif array.ndim == 2 and np.isin(array, (0, 1)).all() and (array.sum(axis=1) == 1).all():
        array = array.argmax(axis=1)
    if array.ndim != 1:
        raise UserError(f"{key} must be a vector, a column or one-hot rows, got {array.shape}")
    if len(array) != count:
        raise UserError(f"{key} has {len(array)} labels for {count} examples")
    if array.min() < 0 or array.max() >= 10**6 or (array != np.rint(array)).any():
        raise UserError(f"{key} must hold class numbers 0, 1, 2, ...")
    return array.astype(np.int32)
