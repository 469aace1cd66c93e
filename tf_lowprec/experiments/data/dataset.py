"""What every source provides, and the pipeline that feeds it to a model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from tf_lowprec.experiments.config.schema import Data


@dataclass(frozen=True)
class Split:
    """The training or the test examples.

    `read(batch_size, seed)` yields (inputs, labels): in stored order if `seed` is None, else
    shuffled and without the last, incomplete batch. Images are uint8, sequences float32.
    """

    size: int
    read: Callable[[int, int | None], tf.data.Dataset]


@dataclass(frozen=True)
class Dataset:
    """Both splits. `fingerprint` tells a resumed run whether it still has the same data."""

    train: Split
    test: Split
    shape: tuple[int, ...]
    num_classes: int
    fingerprint: str


def array_split(inputs: np.ndarray, labels: np.ndarray) -> Split:
    """A split that is held in memory."""
    tensors = tf.constant(inputs), tf.constant(labels, tf.int32)

    def read(batch_size: int, seed: int | None) -> tf.data.Dataset:
        batches = tf.data.Dataset.from_tensor_slices(reading_order(len(labels), seed))
        batches = batches.batch(batch_size, drop_remainder=seed is not None)
        return batches.map(lambda rows: tuple(tf.gather(tensor, rows) for tensor in tensors))

    return Split(len(labels), read)


def reading_order(size: int, seed: int | None) -> np.ndarray:
    """The indices of a split, shuffled if there is a seed."""
    return np.arange(size) if seed is None else np.random.default_rng(seed).permutation(size)


def fit_square(images: tf.Tensor, side: int) -> tf.Tensor:
    """The central square of one uint8 image or a batch of them, resized to `side`."""
    shortest = tf.reduce_min(tf.shape(images)[-3:-1])
    square = tf.image.resize_with_crop_or_pad(images, shortest, shortest)
    resized = tf.image.resize(square, (side, side), antialias=True)
    return tf.saturate_cast(tf.round(resized), tf.uint8)


def augment(images: tf.Tensor, seed: tf.Tensor, shift: int, flip: bool) -> tf.Tensor:
    """Moves each image by up to `shift` pixels, repeating its edge, and may mirror it."""
    count, (height, width) = tf.shape(images)[0], images.shape[1:3]
    seeds = tf.random.split(seed, 2)
    moves = tf.random.stateless_uniform((2, count, 1), seeds[0], -shift, shift + 1, tf.int32)
    rows = tf.clip_by_value(tf.range(height) + moves[0], 0, height - 1)
    columns = tf.clip_by_value(tf.range(width) + moves[1], 0, width - 1)
    if flip:
        mirrored = tf.random.stateless_uniform((count, 1), seeds[1]) < 0.5
        columns = tf.where(mirrored, columns[:, ::-1], columns)
    moved = tf.gather(tf.gather(images, rows, axis=1, batch_dims=1), columns, axis=2, batch_dims=1)
    return tf.ensure_shape(moved, images.shape)


def _to_float(inputs: tf.Tensor, labels: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    return (tf.cast(inputs, tf.float32) / 255 if inputs.dtype == tf.uint8 else inputs), labels


def training_batches(split: Split, spec: Data, batch_size: int, seed: int) -> tf.data.Dataset:
    """One shuffled and augmented epoch, which depends on nothing but `seed`."""
    batches = split.read(batch_size, seed)
    if spec.shift or spec.flip:

        def vary(step: tf.Tensor, batch: tuple[tf.Tensor, tf.Tensor]) -> tuple[tf.Tensor, ...]:
            key = tf.stack([tf.constant(seed, tf.int64), step])
            return augment(batch[0], key, spec.shift, spec.flip), batch[1]

        batches = batches.enumerate().map(vary)
    return batches.map(_to_float).prefetch(2)


def ordered_batches(split: Split, batch_size: int) -> tf.data.Dataset:
    """Every example once, unchanged and in stored order."""
    return split.read(batch_size, None).map(_to_float).prefetch(2)
