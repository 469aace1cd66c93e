"""Archives and image folders give the examples that they hold, or a `UserError`."""

import contextlib
import io
import os
import shutil
import zipfile

import numpy as np
import pytest
from fuzz.reader_mutations import choose, damaged
from PIL import Image

from tf_lowprec.experiments.data.archive import pick, read_numpy
from tf_lowprec.experiments.data.image_file import read_image
from tf_lowprec.experiments.data.sources import load_source, streaming_errors
from tf_lowprec.experiments.errors import UserError

DTYPES = ["?", "i1", "u1", ">i2", "i4", "u8", "f2", ">f4", "f8", "g"]
DTYPES += ["c8", "U3", "S3", "m8[s]", "O", [("a", "f4")]]
EXTREMES = [0, -1, 0.5, 2, 256, 2**31, 2**40, 2**63, 1e30, 1e308, np.nan, np.inf]


def images(rng):
    x, y = rng.integers(256, size=(30, 16, 16, 1), dtype=np.uint8), np.arange(30) % 3
    return {"x_train": x[:24], "y_train": y[:24], "x_test": x[24:], "y_test": y[24:]}


def recordings(rng):
    return {
        "audio": rng.normal(0, 1000, 2400).astype(np.int16),
        "offsets": np.arange(7) * 400,
        "label": np.arange(6) % 2,
        "sample_rate": np.array(8000),
        "is_test": np.arange(6) > 3,
    }


def changed(rng, array):
    match rng.integers(8):
        case 0 | 1:
            return array.astype(choose(rng, DTYPES))
        case 2:
            return choose(rng, (array[None], array[..., None], array.ravel(), array.T))
        case 3:
            rows = np.atleast_1d(array)
            return choose(rng, (rows[:0], rows[:1], rows[1:], rows[::-1], rows[..., :0], rows[0]))
        case 4:
            return array * float(choose(rng, EXTREMES))
        case 5:
            return array + rng.random(array.shape)
        case _:
            array = array.astype(float)
            array.flat[rng.integers(array.size)] += choose(rng, EXTREMES)
            return array


def everything(split):
    with streaming_errors():
        return [np.concatenate(column) for column in zip(*split.read(64, None), strict=True)]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_changed_arrays(cases, tmp_path):
    for rng in cases(250):
        arrays = choose(rng, (images, recordings))(rng)
        key = choose(rng, arrays)
        arrays[key] = changed(rng, arrays[key])
        np.savez(tmp_path / "data.npz", **{k: v for k, v in arrays.items() if rng.random() < 0.98})
        with contextlib.suppress(UserError):
            data = load_source("data.npz", tmp_path)
            (x, y), (x_test, y_test) = everything(data.train), everything(data.test)
            assert x.shape[1:] == x_test.shape[1:] == data.shape
            assert np.isfinite(x).all() and np.isfinite(x_test).all()
            assert max(*y, *y_test) < data.num_classes
            if "audio" in arrays:
                assert sorted([*y, *y_test]) == sorted(arrays["label"].ravel())
                assert not (arrays["offsets"] % 1).any(), "an offset was rounded"
            else:
                given = arrays["x_train"].astype(float).reshape(x.shape)
                assert np.abs(x - given * (255 if given.max() <= 1 else 1)).max() < 0.51
                assert list(y) == list(arrays["y_train"].ravel())


def test_damaged_archives(cases, tmp_path):
    """An archive has checksums, so an array that is read from it must be the one that was saved."""
    path = tmp_path / "data.npz"
    for rng in cases(1000):
        arrays, file = choose(rng, (images, recordings))(rng), io.BytesIO()
        choose(rng, (np.savez, np.savez_compressed))(file, **arrays)
        path.write_bytes(damaged(rng, file.getvalue()))
        with contextlib.suppress(UserError):
            for key, array in read_numpy(path).items():
                np.testing.assert_array_equal(array, arrays[key], strict=True)


def test_changed_array_headers(cases, tmp_path):
    """The header of an array that is read accounts for all of its bytes."""
    shapes = ["()", "(2,)", "(6, 2)", "(-1,)", "(0,)", "(2.5,)", "12", f"({2**60},)", f"({2**70},)"]
    dtypes = ["'<f4'", "'<f8'", "'|u1'", "'|O'", "'<U0'", "'f4,,'", "[1]", "()", "None", "{[]}"]
    path = tmp_path / "data.npz"
    for rng in cases(500):
        fields = choose(rng, dtypes), choose(rng, ("False", "True", "1")), choose(rng, shapes)
        header = "{{'descr': {}, 'fortran_order': {}, 'shape': {}}}\n".format(*fields).encode()
        raw = b"\x93NUMPY\1\0" + len(header).to_bytes(2, "little") + header
        path.write_bytes((damaged(rng, raw) if (spoilt := rng.random() < 0.5) else raw) + bytes(48))
        if zipped := rng.random() < 0.5:
            member = path.read_bytes()
            with zipfile.ZipFile(path, "w") as archive:
                archive.writestr("x.npy", member)
        with contextlib.suppress(UserError):
            array = pick(read_numpy(path), "x") if zipped else read_numpy(path)
            assert isinstance(array, np.ndarray) and (spoilt or array.nbytes == 48)


@pytest.mark.filterwarnings("ignore::UserWarning", "error::PIL.Image.DecompressionBombWarning")
def test_damaged_images(cases, tmp_path):
    """Of these formats, only PNG has checksums by which every change to its pixels would show."""
    modes = {"png": "1 L LA P RGB RGBA I;16", "tiff": "L RGB CMYK I F I;16", "jpeg": "L RGB CMYK"}
    modes |= {"bmp": "1 P RGB", "gif": "P", "ppm": "L RGB I", "webp": "RGB RGBA"}
    for rng in cases(600):
        path = tmp_path / f"image.{(kind := choose(rng, [*modes, 'png']))}"
        grey = Image.fromarray(rng.integers(256, size=(9, 7), dtype=np.uint8))
        grey.convert(choose(rng, modes[kind].split())).save(path)
        clean = read_image(path)
        path.write_bytes(damaged(rng, path.read_bytes()))
        with contextlib.suppress(UserError):
            pixels = read_image(path)
            assert pixels.dtype == np.uint8 and pixels.ndim == 3 and pixels.shape[2] == 3
            assert kind != "png" or np.array_equal(pixels, clean)


def disturb(rng, root, elsewhere):
    """Adds one odd entry to a folder, or removes one."""
    paths = [root, *sorted(root.rglob("*"))]
    folder = choose(rng, [path for path in paths if path.is_dir() and not path.is_symlink()])
    stem = choose(rng, ("new", "train", "test", "a\nb", "é", os.fsdecode(b"\xff"), "[*]", " "))
    path = folder / (stem + choose(rng, ("", ".png", ".png", ".PNG", ".txt")))
    if os.path.lexists(path):
        return
    match rng.integers(8):
        case 0:
            path.mkdir()
        case 1:
            path.write_bytes(rng.bytes(rng.integers(3) * 20))
        case 2:
            path.symlink_to(choose(rng, (path, root / "absent", folder, root, elsewhere)))
        case 3:
            os.mkfifo(path)
        case 4 if folder != root:
            shutil.rmtree(folder)
        case 5 if folder != root:
            folder.rename(folder.with_name(f"{stem}{len(paths)}"))
        case _:
            Image.new("L", (choose(rng, (2, 3)), 2), 255).save(path, "png")


def test_odd_folders(cases, tmp_path, capsys):
    """Each image is read once and keeps its class, or else some are reported as unused."""
    root, elsewhere = tmp_path / "images", tmp_path / "elsewhere"
    elsewhere.mkdir()
    Image.new("L", (2, 2), 255).save(elsewhere / "0.png")
    for rng in cases(30):
        shutil.rmtree(root, ignore_errors=True)
        splits = choose(rng, ({"": 10}, {"train": 2, "test": 1}))
        for number, (split, name) in enumerate((s, name) for s in splits for name in "ab"):
            (root / split / name).mkdir(parents=True)
            for i in range(splits[split]):
                Image.new("L", (2, 2), 20 * number + i).save(root / split / name / f"{i}.png")
        for _ in range(rng.integers(1, 4)):
            disturb(rng, root, elsewhere)
        capsys.readouterr()
        try:
            data = load_source("images", tmp_path, choose(rng, (None, 2)))
            x, y = map(np.concatenate, zip(*map(everything, (data.train, data.test)), strict=True))
        except UserError as error:
            assert str(root) in str(error)
            continue
        levels = [int(level) for level in x[:, 0, 0, 0] if level != 255]
        assert len(levels) == len(set(levels)), "an image was read twice"
        labels = {(level // 20, label) for level, label in zip(x[:, 0, 0, 0], y, strict=True)}
        assert all(sum(folder == n for folder, _ in labels) <= 1 for n in range(4))
        present = list(root.rglob("[0-9].png"))
        assert len(levels) == len(present) or "Files not used" in capsys.readouterr().out
