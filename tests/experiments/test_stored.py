"""Damaged files of an earlier run, and writes that fail part of the way."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

from tf_lowprec.experiments import runner
from tf_lowprec.experiments.errors import UserError
from tf_lowprec.experiments.output import replacing
from tf_lowprec.experiments.stored import read_samples


@pytest.fixture
def resume(train_arguments, tmp_path):
    """The arguments that resume a run with one finished arm and one interrupted arm."""
    with zipfile.ZipFile(Path(__file__).parents[1] / "fixtures" / "v1_run.zip") as stored:
        stored.extractall(tmp_path)
    return train_arguments(config=tmp_path / "run.toml")


@pytest.mark.parametrize(
    "change", [{"accuracy": [0.5]}, {"accuracy": 0.123}, {"seed": 1}, {"history": []}]
)
def test_a_changed_result_is_refused(refused, resume, tmp_path, change):
    path = tmp_path / "out/fp32/seed0/result.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    assert f"{path} is damaged or from another run" in refused(*resume)


def test_endless_brackets_are_refused(refused, resume, tmp_path):
    (tmp_path / "out/run.json").write_text("[" * 10**5)
    assert "run.json is truncated or damaged" in refused(*resume)


@pytest.mark.parametrize("history", [1.5, '[{"loss": 1.0}]'])
def test_a_checkpoint_without_its_figures_is_refused(refused, resume, tmp_path, history):
    path = tmp_path / "out/int8_lazy/seed0/checkpoint.npz"
    np.savez(path, **dict(np.load(path)) | {"history": history})
    assert f"{path} does not hold the figures of its epochs" in refused(*resume)


def test_damaged_samples_are_refused(tmp_path):
    np.savez(path := tmp_path / "samples.npz", generated=np.zeros((35, 16, 16, 1), np.uint8))
    with pytest.raises(UserError, match="does not hold a GAN's samples"):
        read_samples(tmp_path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(UserError, match="is truncated.*delete the result.json"):
        read_samples(tmp_path)


def test_a_failed_write_keeps_the_old_file_and_leaves_no_other(tmp_path):
    (path := tmp_path / "table.md").write_text("old")
    with pytest.raises(OSError, match="disk full"), replacing(path) as file:
        file.write(b"ne")
        raise OSError("disk full")
    assert {each: each.read_text() for each in tmp_path.iterdir()} == {path: "old"}


def test_a_lack_of_memory_names_the_keys_to_lower(refused, train_arguments, monkeypatch):
    monkeypatch.setattr(runner, "build_classifier", lambda *_: np.empty(2**60, np.uint8))
    assert "out of memory: lower data.size, model.width" in refused(*train_arguments())
