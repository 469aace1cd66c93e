"""Streams an image data set of tensorflow-datasets."""

from pathlib import Path
from typing import Any

import tensorflow as tf
import tensorflow_datasets as tfds

from tf_lowprec.experiments.data.dataset import Dataset, Split, fit_square
from tf_lowprec.experiments.errors import UserError

SHUFFLE_BUFFER = 10_000


def load_tfds(name: str, data_dir: Path | None, size: int | None) -> Dataset:
    """The data set `name`, which is downloaded and prepared first if need be."""
    builder = _prepared(name, data_dir)
    info = builder.info
    image_key, label_key = info.supervised_keys or ("image", "label")
    features = dict(info.features.items())
    # ImageNet's test split has no labels, and the paper reports validation accuracy.
    held_out = next((split for split in ("validation", "test") if split in info.splits), None)
    is_image = isinstance(features.get(image_key), tfds.features.Image)
    if not is_image or "train" not in info.splits or held_out is None:
        raise UserError(f"tfds:{name} needs images, a train split and a validation or test split")
    shape = tuple(features[image_key].shape)
    shape = (size, size, shape[-1]) if size else shape
    if None in shape:
        raise UserError(f"the images of tfds:{name} differ in size: set data.size")
    labelled = isinstance(features.get(label_key), tfds.features.ClassLabel)

    def example(record: dict[str, tf.Tensor]) -> tuple[tf.Tensor, tf.Tensor]:
        image = features[image_key].decode_example(record[image_key])
        label = tf.cast(record[label_key] if labelled else 0, tf.int32)
        return tf.ensure_shape(fit_square(image, size) if size else image, shape), label

    def split(split_name: str) -> Split:
        def read(batch_size: int, seed: int | None) -> tf.data.Dataset:
            records = builder.as_dataset(
                split_name,
                shuffle_files=seed is not None,
                decoders={image_key: tfds.decode.SkipDecoding()},  # Shuffle them while small.
                read_config=tfds.ReadConfig(shuffle_seed=seed, try_autocache=False),
            )
            if seed is not None:
                records = records.shuffle(SHUFFLE_BUFFER, seed, reshuffle_each_iteration=False)
            examples = records.map(example, num_parallel_calls=tf.data.AUTOTUNE, deterministic=True)
            return examples.batch(batch_size, drop_remainder=seed is not None)

        return Split(info.splits[split_name].num_examples, read)

    num_classes = features[label_key].num_classes if labelled else 1
    return Dataset(split("train"), split(held_out), shape, num_classes, f"tfds:{info.full_name}")


def _prepared(name: str, data_dir: Path | None) -> Any:
    try:
        builder = tfds.builder(name, data_dir=data_dir)
        if not builder.is_prepared():
            print(f"Downloading and preparing tfds:{name}", flush=True)
            builder.download_and_prepare(
                download_config=tfds.download.DownloadConfig(try_download_gcs=False)
            )
    except tfds.core.DatasetNotFoundError:
        raise UserError(f"tensorflow-datasets has no data set {name!r}") from None
    except Exception as error:  # Its downloaders and builders raise errors of every kind.
        reason = " ".join(str(error).split())[:120]
        raise UserError(
            f"cannot fetch tfds:{name} ({type(error).__name__}: {reason}). To use local data, "
            "pass --data_dir with a prepared copy, or --set data.source=FILE.npz or =FOLDER"
        ) from None
    return builder
