"""Streams images from a folder that has one subfolder for each class."""

import hashlib
import os
from pathlib import Path

import numpy as np
import tensorflow as tf

from tf_lowprec.experiments.data.dataset import Dataset, Split, fit_square, reading_order
from tf_lowprec.experiments.data.folder_layout import Listing, left_out, listings
from tf_lowprec.experiments.data.image_file import read_image
from tf_lowprec.experiments.errors import UserError, one_line


def load_folder(root: Path, size: int | None) -> Dataset:
    """`root/train` and `root/test`, or else `root` with every tenth image of a class held out."""
    train, test = listings(root)
    if unseen := sorted(set(test) - set(train)):
        raise UserError(f"{root}: class {unseen[0]!r} has test images but no training images")
    if not any(test.values()):
        raise UserError(f"{root} has too few images to hold out every tenth: add train/ and test/")
    if unused := left_out(root, train, test):
        note = f"Files not used in {root}: {len(unused)}, such as {unused[0].relative_to(root)}"
        print(one_line(note), flush=True)
    classes = sorted(train)
    shape = (size, size, 3) if size else read_image(train[classes[0]][0]).shape
    digest = hashlib.sha256()
    for listing in (train, test):
        for paths in listing.values():
            digest.update(b"\0".join(os.fsencode(path.relative_to(root)) for path in paths))
    train_split, test_split = (_split(each, classes, shape, size) for each in (train, test))
    return Dataset(train_split, test_split, shape, len(classes), digest.hexdigest())


def _split(listing: Listing, classes: list[str], shape: tuple[int, ...], size: int | None) -> Split:
    paths = [path for each in listing.values() for path in each]
    counts = [len(each) for each in listing.values()]
    labels = np.repeat([classes.index(name) for name in listing], counts).astype(np.int32)

    def pixels(row: int) -> np.ndarray:
        image = read_image(paths[row])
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
