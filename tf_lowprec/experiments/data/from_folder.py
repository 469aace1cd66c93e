"""Streams images from a folder that has one subfolder for each class."""

import hashlib
import os
from pathlib import Path

import numpy as np
import tensorflow as tf
from PIL import Image, ImageOps

from tf_lowprec.experiments.data.dataset import Dataset, Split, fit_square, reading_order
from tf_lowprec.experiments.errors import UserError

SUFFIXES = {".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}
Listing = dict[str, list[Path]]


def load_folder(root: Path, size: int | None) -> Dataset:
    """`root/train` and `root/test`, or else `root` with every tenth image of a class held out."""
    train, test = _listings(root)
    if unseen := sorted(set(test) - set(train)):
        raise UserError(f"{root}: class {unseen[0]!r} has test images but no training images")
    if not any(test.values()):
        raise UserError(f"{root} has too few images to hold out every tenth: add train/ and test/")
    classes = sorted(train)
    shape = (size, size, 3) if size else _read_image(train[classes[0]][0]).shape
    digest = hashlib.sha256()
    for listing in (train, test):
        for paths in listing.values():
            digest.update(b"\0".join(os.fsencode(path.relative_to(root)) for path in paths))
    train_split, test_split = (_split(each, classes, shape, size) for each in (train, test))
    return Dataset(train_split, test_split, shape, len(classes), digest.hexdigest())


def _visible(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "__MACOSX")))


def _by_class(folder: Path) -> Listing:
    """The images of each subfolder. A folder of bare images is one class, which suits a GAN."""

    def images(directory: Path) -> list[Path]:
        found = (path for path in directory.rglob("*") if path.suffix.lower() in SUFFIXES)
        return sorted(
            path
            for path in found
            if not any(part.startswith(".") for part in path.relative_to(directory).parts)
        )

    listing = {path.name: images(path) for path in _visible(folder) if path.is_dir()}
    listing = {name: paths for name, paths in listing.items() if paths} or {"": images(folder)}
    if not any(listing.values()):
        raise UserError(f"{folder} holds no images: expected {folder}/CLASS/IMAGE.jpg")
    return listing


def _listings(root: Path) -> tuple[Listing, Listing]:
    folders = {path.name.lower(): path for path in _visible(root) if path.is_dir()}
    train = _by_class(folders.get("train", root))
    if "train" in folders:
        for name in ("validation", "valid", "val", "test"):
            if name in folders:
                return train, _by_class(folders[name])
    kept = {name: [p for i, p in enumerate(paths) if i % 10 != 9] for name, paths in train.items()}
    return kept, {name: paths[9::10] for name, paths in train.items()}


def _read_image(path: Path) -> np.ndarray:
    try:
        with Image.open(path) as stored:
            image = ImageOps.exif_transpose(stored)
            if image.mode.startswith("I"):  # Pillow would clip 16-bit grey, not scale it.
                image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
            return np.asarray(image.convert("RGB"))
    except (OSError, SyntaxError, ValueError):
        raise UserError(f"{path} is truncated, damaged or not an image") from None


def _split(listing: Listing, classes: list[str], shape: tuple[int, ...], size: int | None) -> Split:
    paths = [path for each in listing.values() for path in each]
    counts = [len(each) for each in listing.values()]
    labels = np.repeat([classes.index(name) for name in listing], counts).astype(np.int32)

    def pixels(row: int) -> np.ndarray:
        image = _read_image(paths[row])
        if not size and image.shape != shape:
            raise UserError(f"{paths[row]} has the shape {image.shape}, not {shape}: set data.size")
        return image

    def example(row: tf.Tensor, label: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        image = tf.numpy_function(pixels, [row], tf.uint8, stateful=False)
        image = tf.ensure_shape(image, (None, None, 3))
        return tf.ensure_shape(fit_square(image, size) if size else image, shape), label

    def read(batch_size: int, seed: int | None) -> tf.data.Dataset:
        order = reading_order(len(paths), seed)
        rows = tf.data.Dataset.from_tensor_slices((order, labels[order]))
        examples = rows.map(example, num_parallel_calls=tf.data.AUTOTUNE, deterministic=True)
        return examples.batch(batch_size, drop_remainder=seed is not None)

    return Split(len(paths), read)
