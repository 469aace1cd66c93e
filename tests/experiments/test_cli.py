import importlib.util
import io
import subprocess
import sys

import pytest

MODULE, SCRIPT = ("-m", "tf_lowprec"), ("-c", "import _tf_lowprec_command as c; c.main()")


def run_module(*arguments, start=MODULE):
    """The finished process, and the top-level packages that it imported."""
    line = [sys.executable, "-X", "importtime", *start, *map(str, arguments)]
    process = subprocess.run(line, capture_output=True, text=True, check=False)
    timings = [row for row in process.stderr.splitlines() if row.startswith("import time:")]
    return process, {row.rpartition("|")[2].strip().split(".")[0] for row in timings}


@pytest.mark.parametrize("start", [MODULE, SCRIPT], ids=["module", "script"])
def test_help_needs_no_tensorflow(start):
    process, imported = run_module("--help", start=start)
    assert process.returncode == 0
    assert all(name in process.stdout for name in ("demo", "train", "export"))
    assert "absl" in imported
    assert not imported & {"tensorflow", "keras", "numpy"}


@pytest.mark.slow
def test_a_users_program_may_be_named_like_the_command(tmp_path):
    program = tmp_path / "tf-lowprec"
    program.write_text("import tf_lowprec as lp; print(lp.classifier_bits(10))")
    assert run_module("-m", "tf_lowprec", start=[program])[0].stdout == "6\n"


def test_a_bad_key_is_refused_before_tensorflow_loads(train_arguments, tmp_path):
    process, imported = run_module(*train_arguments("train.epoks=1"))
    assert process.returncode == 1
    assert "unknown key train.epoks; the nearest valid key is train.epochs" in process.stderr
    assert not imported & {"tensorflow", "keras"}
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["trian"], "invalid choice"),
        (["train"], "required: CONFIG"),
        (["train", "absent.toml"], "cannot read the config absent.toml"),
        (["demo", "--epochs=3"], "unrecognized arguments"),
        (["demo", "two\nlines"], "unrecognized arguments: two lines"),
        (["train", "~nobody_/a.toml"], "cannot read the config ~nobody_/a.toml"),
        (["export", "absent.keras", "out"], "absent.keras does not exist"),
    ],
)
def test_usage_errors_take_one_line(refused, arguments, message):
    assert message in refused(*arguments)


def test_a_missing_extra_says_how_to_install_it(refused, monkeypatch, tmp_path):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert "pip install 'tf_lowprec[examples]'" in refused("demo", "--out", tmp_path)


@pytest.mark.slow
def test_a_data_error_is_the_only_line_on_stderr(train_arguments, tmp_path, monkeypatch):
    monkeypatch.delenv("TF_CPP_MIN_LOG_LEVEL", raising=False)
    archive = tmp_path / "digits.npz"
    archive.write_bytes(archive.read_bytes()[:5000])
    line = [sys.executable, "-m", "tf_lowprec", *map(str, train_arguments())]
    process = subprocess.run(line, capture_output=True, text=True, check=False)
    assert process.returncode == 1
    assert process.stderr == (
        f"tf-lowprec: error: {archive} is truncated, damaged or not a NumPy file\n"
    )
    assert not (tmp_path / "out").exists()


def test_a_title_that_the_output_cannot_encode_is_escaped(command, train_arguments, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", output := io.TextIOWrapper(io.BytesIO(), "ascii"))
        assert command(*train_arguments("arms=fp32", "train.epochs=1"))[0] == 0
    output.flush()
    assert rb"# Digits \xe0 la carte" in output.buffer.getvalue()
