"""Runs the scripts in examples/, and the Python blocks of the README and the docs."""

import re
import runpy
import sys

import pytest
from support import ROOT, run_python

PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in p.read_text()
]
SCRIPTS = sorted(p.name for p in ROOT.glob("examples/*.py") if p.name != "multi_worker.py")


def accuracies(output):
    return [float(value) for value in re.findall(r"accuracy: ([\d.]+)$", output, re.MULTILINE)]


@pytest.mark.slow
@pytest.mark.parametrize("name", SCRIPTS)
def test_example_learns_the_digits(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    assert accuracies(capsys.readouterr().out)[-1] > 0.85


@pytest.mark.slow
def test_two_workers_stay_identical_and_match_one_device(engine):
    script = ROOT / "examples/multi_worker.py"
    first, second = run_python(script, ENGINE=engine).splitlines()
    assert first == second
    alone = run_python(script, ENGINE=engine, TF_CONFIG="{}")
    assert accuracies(first) == pytest.approx(accuracies(alone), abs=0.015)
    assert accuracies(first)[0] > 0.85


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_in_the_manual_runs(page, tmp_path, monkeypatch):
    """A page's blocks run in order. Each starts with a small float model and its data."""
    import keras
    from sklearn.datasets import load_digits

    monkeypatch.chdir(tmp_path)
    x, y = load_digits(return_X_y=True)
    layers = [
        keras.layers.Dense(32, "relu", name="stem"),
        keras.layers.Dense(10, "softmax", name="head"),
    ]
    names = {
        "x": x.astype("float32") / 16,
        "y": y,
        "keras_model": keras.Sequential([keras.Input((64,)), *layers]),
    }
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(block, names)
    assert "lp" in names
