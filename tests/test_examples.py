"""Runs the scripts in examples/, and the Python blocks of the docs."""

import re
import runpy
import sys

import pytest
from support import ROOT, python_blocks, run_python

# The README and the tutorials are run by tests/hub/test_tutorials.py.
PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if python_blocks(page)]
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
    """A page's blocks run in order, after the one that defines the float model and its data."""
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in [python_blocks(ROOT / "docs/getting-started.md")[0], *python_blocks(page)]:
        exec(block, names)
    assert "lp" in names
