"""Reads back the figures and samples of an earlier run, and refuses those that are damaged."""

from pathlib import Path
from typing import Any

import numpy as np

from tf_lowprec.experiments.config.schema import FLOAT32_MAX, Config
from tf_lowprec.experiments.data.archive import read_numpy
from tf_lowprec.experiments.errors import UserError
from tf_lowprec.experiments.output import read_json
from tf_lowprec.experiments.results import Record

GRID_SIDE = 6


def is_history(value: Any, config: Config) -> bool:
    """Whether `value` holds the figures of one or more of this config's epochs."""
    names = {"loss", "distance", "real_distance"} if config.is_gan else {"loss", "accuracy", "top5"}
    return (
        isinstance(value, list)
        and 0 < len(value) <= config.train.epochs
        and all(isinstance(row, dict) and row.keys() == names for row in value)
        and all(_is_figure(name, figure) for row in value for name, figure in row.items())
    )


def _is_figure(name: str, value: Any) -> bool:
    if value is None:  # It was not finite, which only these two can be.
        return name in ("loss", "distance")
    low, high = (0, 1) if name in ("accuracy", "top5") else (-FLOAT32_MAX * 2, FLOAT32_MAX * 2)
    return type(value) in (int, float) and low <= value <= high


def read_result(path: Path, config: Config, identity: Record) -> Record:
    """The record of a finished training, which starts with the entries of `identity`."""
    record = read_json(path)
    history, digest = record.get("history", []), record.get("weights_sha256")
    if is_history(history, config) and len(history) == config.train.epochs:
        expected = {**identity, **history[-1], "weights_sha256": digest, "history": history}
        if record == expected and isinstance(digest, str):
            return expected
    raise UserError(f"{path} is damaged or from another run: delete it to train this arm again")


def read_samples(folder: Path) -> np.ndarray:
    """The images that a finished GAN drew, as many as fill the grid."""
    path = folder / "samples.npz"
    advice = "delete the result.json beside it to train this arm again"
    try:
        arrays = read_numpy(path)
    except UserError as error:
        raise UserError(f"{error}: {advice}") from None
    images = arrays.get("generated", np.zeros(0)) if isinstance(arrays, dict) else np.zeros(0)
    if images.dtype != np.uint8 or images.ndim != 4 or len(images) != GRID_SIDE**2:
        raise UserError(f"{path} does not hold a GAN's samples: {advice}")
    return images
