import json
import subprocess
import sys
import zipfile
from pathlib import Path

import keras
import numpy as np
import pytest

import tf_lowprec as lp
from tf_lowprec.experiments.config.loading import load_config
from tf_lowprec.experiments.data.sources import load_source
from tf_lowprec.experiments.errors import UserError
from tf_lowprec.experiments.output import claim_folder
from tf_lowprec.experiments.training.classification import ClassifierTrainer
from tf_lowprec.experiments.training.progress import Progress


def results(folder):
    return json.loads((folder / "results.json").read_text())


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
def test_reported_accuracies_are_those_of_the_saved_models(
    command, train_arguments, tmp_path, digits
):
    status, output, _ = command(*train_arguments("seeds=0,1", "train.epochs=6"))
    assert status == 0
    found = results(tmp_path / "out")
    assert (found["format_version"], found["versions"]["keras"]) == (1, keras.__version__)
    assert found["config"]["seeds"] == [0, 1]
    for name, arm in found["arms"].items():
        measured = []
        for seed in (0, 1):
            model = keras.saving.load_model(tmp_path / "out" / name / f"seed{seed}" / "model.keras")
            scores = model.predict(digits["x_test"] / 255, batch_size=32, verbose=0)
            measured.append(np.mean(scores.argmax(axis=1) == digits["y_test"]))
        assert [run["accuracy"] for run in arm["runs"]] == measured
        assert arm["accuracy"] == pytest.approx(np.mean(measured))
        assert arm["accuracy"] > 0.8
        assert arm["runs"][0]["weights_sha256"] != arm["runs"][1]["weights_sha256"]
    assert (tmp_path / "out" / "table.md").read_text(encoding="utf-8") in output
    assert (tmp_path / "out" / "convergence.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_arms_start_from_the_same_weights(config_file, tmp_path):
    config, data = load_config(config_file), load_source("digits.npz", tmp_path)
    baseline, lazy = (ClassifierTrainer(config, data, arm, 3).model for arm in config.arm.values())
    rounded = lp.dequantize_model(lazy).get_weights()
    for full, near in zip(baseline.get_weights(), rounded, strict=True):
        assert np.abs(full - near).max() <= np.abs(full).max() / 64
        assert len(np.unique(near)) <= 255


@pytest.mark.slow
@pytest.mark.parametrize(
    "assignments",
    [
        # Dropout, augmentation and stochastic rounding each have random state of their own.
        ["arms=fp32", "model.name=small_alexnet", "data.shift=1"],
        pytest.param(["arm.int8_lazy.rounding=stochastic"], marks=pytest.mark.slow),
        pytest.param(["train.engine=integer", "train.optimizer=adam"], marks=pytest.mark.slow),
        pytest.param(
            ["model.name=dcgan", "data.size=16", "model.width=0.06"], marks=pytest.mark.slow
        ),
    ],
)
def test_an_interrupted_run_ends_on_the_same_bits(
    command, train_arguments, tmp_path, monkeypatch, assignments
):
    def interrupt(*_):
        raise KeyboardInterrupt

    assignments = ["arms=int8_lazy", *assignments, "train.steps_per_epoch=3"]
    assert command(*train_arguments(*assignments, out="whole"))[0] == 0
    with monkeypatch.context() as patch:
        patch.setattr(Progress, "epoch", interrupt)
        assert command(*train_arguments(*assignments))[0] == 130
    status, output, _ = command(*train_arguments(*assignments))
    assert status == 0
    assert "resuming after epoch 1" in output
    assert results(tmp_path / "out") == results(tmp_path / "whole")


@pytest.mark.slow
def test_a_killed_process_resumes(train_arguments, tmp_path):
    def line(out):
        arguments = train_arguments("train.epochs=20", out=out)
        return [sys.executable, "-m", "tf_lowprec", *map(str, arguments)]

    subprocess.run(line("whole"), check=True, capture_output=True)
    with subprocess.Popen(line("out"), stdout=subprocess.PIPE, text=True) as process:
        next(row for row in process.stdout if row.startswith("int8_lazy/seed0  epoch 2/"))
        process.kill()
    output = subprocess.run(line("out"), check=True, capture_output=True, text=True).stdout
    assert "fp32/seed0  already trained" in output
    assert "int8_lazy/seed0  resuming" in output
    assert results(tmp_path / "out") == results(tmp_path / "whole")


def test_a_run_stored_in_format_1_resumes(command, train_arguments, tmp_path):
    """The fixture holds a finished arm and an interrupted one. Never rewrite it."""
    with zipfile.ZipFile(Path(__file__).parents[1] / "fixtures" / "v1_run.zip") as stored:
        stored.extractall(tmp_path)
    status, output, _ = command(*train_arguments(config=tmp_path / "run.toml"))
    assert status == 0
    assert "int8_lazy/seed0  resuming after epoch 1" in output
    found = results(tmp_path / "out")["arms"]
    expected = json.loads((tmp_path / "uninterrupted.json").read_text())["arms"]
    assert found["fp32"] == expected["fp32"]
    losses = [arms["int8_lazy"]["runs"][0]["loss"] for arms in (found, expected)]
    assert losses[0] == pytest.approx(losses[1], rel=0.005)  # CPUs differ in their last bits.


def test_a_folder_holding_another_run_is_left_alone(
    command, refused, train_arguments, tmp_path, digits
):
    assert command(*train_arguments("arms=fp32"))[0] == 0
    before = contents(tmp_path / "out")
    assert "train.epochs is 2, not 3" in refused(*train_arguments("arms=fp32", "train.epochs=3"))
    assert "already trained" in command(*train_arguments("arms=fp32"))[1]
    np.savez(tmp_path / "digits.npz", **digits | {"y_test": digits["y_test"][::-1]})
    assert "its data was different" in refused(*train_arguments("arms=fp32"))
    assert contents(tmp_path / "out") == before


def test_a_folder_of_other_files_is_left_alone(refused, train_arguments, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "results.json").write_text("mine")
    assert "already holds other files" in refused(*train_arguments())
    assert contents(tmp_path / "out") == {tmp_path / "out" / "results.json": b"mine"}


@pytest.mark.skipif(sys.platform == "win32", reason="folders are not locked on Windows")
def test_two_runs_cannot_share_a_folder(tmp_path):
    with (
        claim_folder(tmp_path, {}),
        pytest.raises(UserError, match="another process"),
        claim_folder(tmp_path, {}),
    ):
        pass


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("data.source=absent.npz", "pass --data_dir"),
        ("train.batch_size=641", "640 training examples: lower train.batch_size"),
        ("model.name=alexnet", "does not fit inputs of shape (8, 8, 1)"),
        ("model.name=lstm", "does not fit inputs of shape (8, 8, 1)"),
        ("model.name=dcgan", "a GAN needs square images"),
    ],
)
def test_a_misfit_is_refused_before_anything_is_written(
    refused, train_arguments, tmp_path, assignment, message
):
    assert message in refused(*train_arguments(assignment))
    assert not (tmp_path / "out").exists()


def test_divergence_is_reported_in_valid_json(command, train_arguments, tmp_path):
    status, output, _ = command(*train_arguments("arms=fp32", "train.learning_rate=1e30"))
    assert status == 0
    assert "fp32 (diverged)" in output
    assert results(tmp_path / "out")["arms"]["fp32"]["runs"][0]["loss"] is None


def test_a_diverged_result_is_read_back(command, train_arguments, tmp_path):
    arguments = train_arguments("arms=fp32", "train.learning_rate=1e30")
    assert command(*arguments)[0] == 0
    before = results(tmp_path / "out")
    status, output, _ = command(*arguments)
    assert status == 0 and "already trained" in output
    assert results(tmp_path / "out") == before


@pytest.mark.parametrize("assignment", [r"title=$\a$", r"data.stand_in_for=\$ $5_^ or $6"])
def test_dollar_signs_in_a_label_are_not_math(command, train_arguments, tmp_path, assignment):
    assert command(*train_arguments("arms=fp32", "train.epochs=1", assignment))[0] == 0
    assert (tmp_path / "out/convergence.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_fine_tuning_starts_from_the_pretrained_body(command, train_arguments, tmp_path):
    tasks = ["task.low.classes=5,6", "task.high.classes=7,9", "pretrain.classes=0,4"]
    frozen = ["train.learning_rate=1e-30", "pretrain.learning_rate=0.1", "pretrain.epochs=3"]
    assert command(*train_arguments(*tasks, *frozen, "arms=fp32"))[0] == 0
    with np.load(tmp_path / "out" / "pretraining.npz") as pretrained:
        assert json.loads(pretrained["history"].item())[-1]["accuracy"] > 0.8
        for task, classes in (("low", 2), ("high", 3)):
            model = keras.saving.load_model(tmp_path / "out/fp32" / task / "seed0/model.keras")
            np.testing.assert_array_equal(model.get_weights()[0], pretrained["arr_0"])
            assert model.output_shape == (None, classes)
    assert list(results(tmp_path / "out")["arms"]["fp32"]["tasks"]) == ["low", "high"]
