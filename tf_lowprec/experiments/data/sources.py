"""Chooses the reader for a `source` value."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

import tensorflow as tf

from tf_lowprec.experiments.data.dataset import Dataset
from tf_lowprec.experiments.data.from_npz import load_npz
from tf_lowprec.experiments.errors import UserError, require


def load_source(
    source: str,
    data_dir: Path | None,
    size: int | None = None,
    classes: tuple[int, ...] | None = None,
) -> Dataset:
    """The data set `tfds:NAME`, or the archive or image folder at `source` under `data_dir`."""
    path = (data_dir or Path()) / os.path.expanduser(source)
    if classes and (source.startswith("tfds:") or path.is_dir()):
        raise UserError(f"classes selects from a .npz file, and {source} is not one")
    if source.startswith("tfds:"):
        require("tensorflow_datasets")
        from tf_lowprec.experiments.data.from_tfds import load_tfds

        return load_tfds(source.removeprefix("tfds:"), data_dir, size)
    if path.is_dir():
        require("PIL")
        from tf_lowprec.experiments.data.from_folder import load_folder

        return load_folder(path, size)
    if not path.exists():
        raise UserError(f"{path} does not exist: pass --data_dir with the folder that holds it")
    return load_npz(path, size, classes)


@contextlib.contextmanager
def streaming_errors() -> Iterator[None]:
    """Recovers the one-line cause when a bad file or a lack of memory stops TensorFlow."""
    try:
        yield
    except tf.errors.DataLossError as error:
        reason = re.search(r".*(truncated|corrupted) record.*", error.message)
        detail = f" ({reason[0].strip()})" if reason else ""
        raise UserError(f"a data file is truncated or damaged: prepare it again{detail}") from None
    except (MemoryError, tf.errors.ResourceExhaustedError):
        raise UserError("out of memory: lower data.size, model.width or the batch size") from None
    except tf.errors.OpError as error:
        if cause := re.search(r"UserError: (.*)", error.message):
            raise UserError(cause[1]) from None
        raise
