"""Small data sets and configs, all made on the spot."""

from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import load_digits

from tf_lowprec.experiments.cli import main

TINY_CONFIG = """\
title = "Digits à la carte"
paper = { fp32 = 12.34 }

[data]
source = "digits.npz"

[model]
name = "mlp"
width = 0.25

[train]
epochs = 2
learning_rate = 0.1
batch_size = 32

[arm]
fp32 = {}
int8_lazy = { weights = 8, lazy = true }

[profile.small]
train.epochs = 1
"""


@pytest.fixture
def configs():
    return Path(__file__).parents[2] / "configs"


@pytest.fixture
def digits():
    bundled = load_digits()
    x, y = (bundled.images[..., None] * 15).astype(np.uint8), bundled.target
    return {"x_train": x[:640], "y_train": y[:640], "x_test": x[640:790], "y_test": y[640:790]}


@pytest.fixture
def config_file(tmp_path, digits):
    """A config that trains in seconds, with its data beside it."""
    np.savez(tmp_path / "digits.npz", **digits)
    path = tmp_path / "tiny.toml"
    path.write_text(TINY_CONFIG, encoding="utf-8")
    return path


@pytest.fixture
def command(capsys):
    """Runs the command in this process; returns its exit status, output and error output."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def refused(command):
    """Runs a command that must fail in one line, and returns that line."""

    def run(*arguments):
        status, _, error = command(*arguments)
        assert status not in (0, None)
        assert len(error.splitlines()) == 1
        return error

    return run


@pytest.fixture
def train_arguments(config_file, tmp_path):
    def arguments(*assignments, out="out", config=config_file):
        sets = [word for assignment in assignments for word in ("--set", assignment)]
        return ["train", config, "--data_dir", tmp_path, "--out", tmp_path / out, *sets]

    return arguments
