"""Images or recordings from a `.npz` archive."""

import hashlib
from pathlib import Path

import numpy as np

from tf_lowprec.experiments.config.schema import FLOAT32_MAX
from tf_lowprec.experiments.data.archive import as_images, as_labels, pick, read_numpy
from tf_lowprec.experiments.data.dataset import Dataset, array_split, fit_square
from tf_lowprec.experiments.data.speech import sequences
from tf_lowprec.experiments.errors import UserError

Examples = tuple[np.ndarray, np.ndarray]


def load_npz(path: Path, size: int | None, classes: tuple[int, ...] | None) -> Dataset:
    """The archive at `path`, cut down to the classes from `classes[0]` to `classes[1]`."""
    arrays = read_numpy(path)
    try:
        if not isinstance(arrays, dict):
            raise UserError("it holds one bare array: save named arrays with numpy.savez")
        train, test = _recordings(arrays, size) if "audio" in arrays else _images(arrays, size)
        if classes:
            train, test = _select(train, *classes), _select(test, *classes)
        return from_arrays(train, test)
    except UserError as error:
        raise UserError(f"{path}: {error}") from None


def from_arrays(train: Examples, test: Examples) -> Dataset:
    """A data set from (inputs, labels) pairs that are already in their final form."""
    if train[0].shape[1:] != test[0].shape[1:]:
        shapes = f"{train[0].shape[1:]} and {test[0].shape[1:]}"
        raise UserError(f"the training and test examples differ in shape: {shapes}")
    if unseen := np.setdiff1d(test[1], train[1]).tolist():
        raise UserError(f"class {unseen[0]} has test examples but no training examples")
    digest = hashlib.sha256()
    for array in (*train, *test):
        digest.update(np.ascontiguousarray(array).data)
    return Dataset(
        array_split(*train),
        array_split(*test),
        shape=train[0].shape[1:],
        num_classes=int(train[1].max()) + 1,
        fingerprint=digest.hexdigest(),
    )


def _images(arrays: dict[str, np.ndarray], size: int | None) -> tuple[Examples, Examples]:
    def split(name: str) -> Examples:
        images = as_images(pick(arrays, f"x_{name}"), f"x_{name}")
        labels = as_labels(pick(arrays, f"y_{name}"), f"y_{name}", len(images))
        if size and images.shape[1:3] != (size, size):
            chunks = range(0, len(images), 256)
            images = np.concatenate([fit_square(images[i : i + 256], size) for i in chunks])
        return images, labels

    return split("train"), split("test")


def _recordings(arrays: dict[str, np.ndarray], size: int | None) -> tuple[Examples, Examples]:
    audio, offsets, rate = (pick(arrays, key) for key in ("audio", "offsets", "sample_rate"))
    if audio.ndim != 1:
        raise UserError(f"audio must be one vector of samples, got the shape {audio.shape}")
    if max(float(audio.max()), -float(audio.min())) > FLOAT32_MAX:
        raise UserError("audio holds values beyond float32: scale it down")
    if rate.size != 1 or not 1000 <= rate.item() <= 10**6:
        raise UserError("sample_rate must be one number in Hz, from 1000 to 1000000")
    if (offsets != np.rint(offsets)).any():
        raise UserError("offsets must be whole numbers of samples")
    offsets = offsets.astype(np.int64).ravel()
    if offsets[0] != 0 or offsets[-1] != len(audio) or (np.diff(offsets) <= 0).any():
        raise UserError(f"offsets must rise from 0 to the length of audio, {len(audio)}")
    count = len(offsets) - 1
    labels = as_labels(pick(arrays, "label"), "label", count)
    if "index" in arrays and "is_test" not in arrays:  # The Free Spoken Digit Dataset's split.
        is_test = as_labels(pick(arrays, "index"), "index", count) < 5
    else:
        is_test = as_labels(pick(arrays, "is_test"), "is_test", count) > 0
    if is_test.all() or not is_test.any():
        raise UserError("is_test or index must leave recordings for both training and test")
    inputs = sequences(np.split(audio, offsets[1:-1]), int(rate.item()), ~is_test, size or 100)
    return (inputs[~is_test], labels[~is_test]), (inputs[is_test], labels[is_test])


def _select(examples: Examples, first: int, last: int) -> Examples:
    inputs, labels = examples
    kept = (first <= labels) & (labels <= last)
    if last > labels.max() or not kept.any():
        raise UserError(
            f"classes = [{first}, {last}], but the labels run from {labels.min()} to {labels.max()}"
        )
    return inputs[kept], labels[kept] - first
