import os
import re
import zipfile

import numpy as np
import pytest

from tf_lowprec.experiments.config.schema import Data
from tf_lowprec.experiments.data.dataset import array_split, ordered_batches, training_batches
from tf_lowprec.experiments.data.sources import load_source
from tf_lowprec.experiments.errors import UserError


def load(folder, arrays, **options):
    np.savez(folder / "data.npz", **arrays)
    return load_source("data.npz", folder, **options)


def joined(batches):
    return [np.concatenate(column) for column in zip(*batches, strict=True)]


FORMS = {
    "as it is": ("x", lambda x: x),
    "no channel axis": ("x", lambda x: x[..., 0]),
    "float 0..255": ("x", lambda x: x.astype(np.float32)),
    "float 0..1": ("x", lambda x: x / 255),
    "half 0..1": ("x", lambda x: (x / 255).astype(np.float16)),
    "int64 pixels": ("x", lambda x: x.astype(np.int64)),
    "Fortran order": ("x", np.asfortranarray),
    "column": ("y", lambda y: y[:, None]),
    "one-hot": ("y", lambda y: np.eye(10)[y]),
    "float labels": ("y", lambda y: y.astype(float)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_examples(tmp_path, digits, form):
    prefix, change = FORMS[form]
    data = load(tmp_path, {k: change(v) if k[0] == prefix else v for k, v in digits.items()})
    images, labels = joined(ordered_batches(data.test, 64))
    np.testing.assert_allclose(images, digits["x_test"] / 255, atol=1e-7)
    np.testing.assert_array_equal(labels, digits["y_test"])
    assert (data.shape, data.num_classes) == ((8, 8, 1), 10)
    assert data.fingerprint == load(tmp_path, digits).fingerprint


@pytest.mark.parametrize(
    ("key", "change", "message"),
    [
        ("y_train", lambda y: y[:-1], "y_train has 639 labels for 640 examples"),
        ("y_train", lambda y: y - 1, "y_train must hold class numbers"),
        ("y_train", lambda y: y + 0.5, "y_train must hold class numbers"),
        ("y_train", lambda y: np.eye(10)[y] * 0.9, "a vector, a column or one-hot rows"),
        ("y_train", lambda y: y.astype(str), "y_train must hold numbers"),
        ("y_train", lambda y: y.astype(object), "holds pickled objects"),
        ("y_test", lambda y: y + 1, "class 10 has test examples but no training examples"),
        ("x_test", lambda x: x[:, :7], "differ in shape"),
        ("x_test", lambda x: x[:0], "x_test is empty"),
        ("x_train", lambda x: x / 120 - 1, "x_train runs from -1 to 1"),
        ("x_train", lambda x: x / 200, "x_train runs from 0 to 1.2"),
        ("x_train", lambda x: x * np.nan, "NaN"),
        ("x_train", lambda x: x.transpose(0, 3, 1, 2), "x_train must have the shape"),
    ],
)
def test_bad_arrays_are_named(tmp_path, digits, key, change, message):
    with pytest.raises(UserError, match=re.escape(message)):
        load(tmp_path, digits | {key: change(digits[key])})


def test_a_missing_array_lists_the_present_ones(tmp_path, digits):
    with pytest.raises(UserError, match="no array x_train; it has: images"):
        load(tmp_path, {"images": digits["x_train"]})


@pytest.mark.parametrize("kept", [0, 0.001, 0.5, 0.999])
def test_a_truncated_archive_is_named(tmp_path, digits, kept):
    path = tmp_path / "data.npz"
    np.savez_compressed(path, **digits)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(UserError, match=r"data\.npz is truncated"):
        load_source("data.npz", tmp_path)


def test_a_class_range_is_inclusive_and_renumbered(tmp_path, digits):
    data = load(tmp_path, digits, classes=(3, 5))
    kept = np.isin(digits["y_test"], (3, 4, 5))
    images, labels = joined(data.test.read(64, None))
    np.testing.assert_array_equal(images, digits["x_test"][kept])
    np.testing.assert_array_equal(labels, digits["y_test"][kept] - 3)
    with pytest.raises(UserError, match="the labels run from 0 to 9"):
        load(tmp_path, digits, classes=(8, 10))


def test_size_takes_the_central_square(tmp_path):
    images = np.zeros((2, 8, 16), np.uint8)
    images[:, :, 4:12] = 200
    arrays = {"x_train": images, "x_test": images, "y_train": [0, 1], "y_test": [0, 1]}
    resized, _ = joined(load(tmp_path, arrays, size=4).test.read(2, None))
    np.testing.assert_array_equal(resized, np.full((2, 4, 4, 1), 200))


def test_an_epoch_is_a_permutation_fixed_by_its_seed():
    split = array_split(np.arange(64, dtype=np.uint8).reshape(64, 1, 1, 1), np.arange(64))
    first, again, other = (joined(training_batches(split, Data(), 8, seed)) for seed in (1, 1, 2))
    assert sorted(first[1]) == list(range(64))
    np.testing.assert_allclose(first[0].ravel() * 255, first[1], atol=1e-4)
    assert list(first[1]) == list(again[1]) != list(other[1])


def test_augmentation_yields_every_shift_and_mirror_and_nothing_else():
    image = np.arange(20, dtype=np.uint8).reshape(4, 5)
    padded = np.pad(image, 1, mode="edge")
    crops = [padded[i : i + 4, j : j + 5] for i in range(3) for j in range(3)]
    wanted = {crop[:, ::step].tobytes() for crop in crops for step in (1, -1)}
    split = array_split(np.tile(image[None, ..., None], (400, 1, 1, 1)), np.zeros(400, int))
    images, _ = joined(training_batches(split, Data(shift=1, flip=True), 4, seed=0))
    assert {np.rint(each * 255).astype(np.uint8).tobytes() for each in images} == wanted


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (rb"\(640, 8,", b"(640, 4,"),  # NumPy alone would stop before the checksum.
        (b"\x93NUMPY", b"\x93NUMPI"),
        # A flag that `zipfile` does not implement. The versions before it depend on Python's.
        (b"(PK\1\2....)\0", rb"\1 "),
    ],
)
def test_a_damaged_header_is_refused(tmp_path, digits, old, new):
    np.savez(path := tmp_path / "data.npz", **digits)
    damaged, changes = re.subn(old, new, path.read_bytes(), count=1)
    assert changes == 1
    path.write_bytes(damaged)
    with pytest.raises(UserError, match="data.npz is truncated, damaged"):
        load_source("data.npz", tmp_path)


def test_other_files_in_an_archive_are_passed_over(tmp_path, digits):
    clean = load(tmp_path, digits).fingerprint
    with zipfile.ZipFile(tmp_path / "data.npz", "a") as archive:
        archive.writestr("__MACOSX/._x_train.npy", "not an array")
    assert load_source("data.npz", tmp_path).fingerprint == clean


def test_a_pipe_is_refused_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "data.npz")
    with pytest.raises(UserError, match="not a regular file"):
        load_source("data.npz", tmp_path)
