"""Streams an image data set of tensorflow-datasets."""

import importlib.util
from pathlib import Path
from typing import Any

import tensorflow as tf
import tensorflow_datasets as tfds

from tf_lowprec.experiments.data.dataset import Dataset, Split, fit_square, reading_order
from tf_lowprec.experiments.errors import UserError

SHUFFLE_BUFFER = 10_000
_USE_LOCAL_DATA = "pass --data_dir with a prepared copy, or --set data.source=FILE.npz or =FOLDER"
# A builder would ask for these only after its download.
_NEEDED_TO_PREPARE = {"lsun": "tensorflow_io"}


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
    depth = tf.as_dtype(features[image_key].np_dtype)
    if depth not in (tf.uint8, tf.uint16):
        raise UserError(f"the images of tfds:{name} are {depth.name}: only 8 and 16 bits are read")
    labelled = isinstance(features.get(label_key), tfds.features.ClassLabel)

    def split(split_name: str) -> Split:
        def example(record: dict[str, tf.Tensor]) -> tuple[tf.Tensor, tf.Tensor]:
            image = features[image_key].decode_example(record[image_key])
            image = tf.cast(image // 256, tf.uint8) if depth == tf.uint16 else image
            label = tf.cast(record[label_key] if labelled else 0, tf.int32)
            label = _present(label, f"the {split_name} split of tfds:{name}")
            return tf.ensure_shape(fit_square(image, size) if size else image, shape), label

        def read(batch_size: int, seed: int | None) -> tf.data.Dataset:
            records = _records(builder, split_name, image_key, seed)
            examples = records.map(example, num_parallel_calls=tf.data.AUTOTUNE, deterministic=True)
            return examples.batch(batch_size, drop_remainder=seed is not None)

        return Split(info.splits[split_name].num_examples, read)

    num_classes = features[label_key].num_classes if labelled else 1
    return Dataset(split("train"), split(held_out), shape, num_classes, f"tfds:{info.full_name}")


def _records(builder: Any, split: str, image_key: str, seed: int | None) -> tf.data.Dataset:
    """The examples, shuffled if there is a seed. Their images are still encoded, and so small."""
    decoders = {image_key: tfds.decode.SkipDecoding()}
    if builder.info.file_format == tfds.core.FileFormat.ARRAY_RECORD:  # Read by index alone.
        raw = tfds.decode.DeserializeMethod.RAW_BYTES
        source = builder.as_data_source(split, deserialize_method=raw)
        records = tf.data.Dataset.from_generator(
            lambda: (source[int(row)] for row in reading_order(len(source), seed)),
            output_signature=tf.TensorSpec((), tf.string),
        )
        return records.map(
            lambda record: builder.info.features.deserialize_example(record, decoders=decoders)
        )
    records = builder.as_dataset(
        split,
        shuffle_files=seed is not None,
        decoders=decoders,
        read_config=tfds.ReadConfig(shuffle_seed=seed, try_autocache=False),
    )
    if seed is None:
        return records
    return records.shuffle(SHUFFLE_BUFFER, seed, reshuffle_each_iteration=False)


def _present(label: tf.Tensor, where: str) -> tf.Tensor:
    """`label`, unless it is the -1 that stands for a withheld one."""

    def refuse() -> None:
        raise UserError(
            f"{where} has examples without a label (-1): "
            "--set data.source=FILE.npz or =FOLDER with labelled ones"
        )

    checked = tf.cond(label < 0, lambda: tf.numpy_function(refuse, [], tf.int32), lambda: label)
    return tf.ensure_shape(checked, ())


def _prepared(name: str, data_dir: Path | None) -> Any:
    try:
        builder = tfds.builder(name, data_dir=data_dir)
        if not builder.is_prepared():
            needed = _NEEDED_TO_PREPARE.get(builder.name)
            if needed and importlib.util.find_spec(needed) is None:
                raise ModuleNotFoundError(name=needed)
            print(f"Downloading and preparing tfds:{name}", flush=True)
            builder.download_and_prepare(
                download_config=tfds.download.DownloadConfig(try_download_gcs=False)
            )
    except tfds.core.DatasetNotFoundError:
        raise UserError(f"tensorflow-datasets has no data set {name!r}") from None
    except Exception as error:  # Its downloaders and builders raise errors of every kind.
        if missing := isinstance(error, ImportError) and error.name:
            raise UserError(
                f"preparing tfds:{name} needs {missing}: install it, or {_USE_LOCAL_DATA}"
            ) from None
        reason = " ".join(str(error).split())[:120]
        raise UserError(
            f"cannot fetch tfds:{name} ({type(error).__name__}: {reason}). "
            f"To use local data, {_USE_LOCAL_DATA}"
        ) from None
    return builder
