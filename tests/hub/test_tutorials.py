"""Runs the README's example and the tutorials as they are written, each in a process of its own."""

import re

import pytest
from support import ROOT, python_blocks, run_python

pytestmark = pytest.mark.slow


@pytest.fixture
def run(tmp_path):
    def output_of(page):
        # Its warnings are to be part of what it prints.
        blocks = ["import sys; sys.stderr = sys.stdout", *python_blocks(ROOT / page)]
        (tmp_path / "page.py").write_text("\n".join(blocks), "utf-8")
        return run_python("page.py", cwd=tmp_path, PYTHONPATH="")

    return output_of


def figure(name, output):
    return float(re.search(rf"^{name}: ([\d.]+)$", output, re.MULTILINE)[1])


def test_language_model(run):
    output = run("docs/tutorials/language-model.md")
    before = figure("loss before", output)
    assert figure("loss after training every weight", output) < before - 0.2
    assert figure("loss after training adapters", output) < before - 0.1
    assert re.search(r"^A function definition \w+", output, re.MULTILINE)
    assert re.search(r"token_embedding +int16", output)


def test_large_model(run):
    output = run("docs/tutorials/large-model.md")
    assert figure("fall in the loss", output) > 0.3 and 1.5 < figure("predicted GiB", output) < 2.6
    assert "IndexedSlices" not in output


def test_number_formats(run):
    output = run("docs/tutorials/number-formats.md")
    assert min(figure(f"{name} accuracy", output) for name in ("float32", "int4", "MXFP4")) > 0.7
    assert figure("int4 without the lazy update accuracy", output) < 0.3
    assert "weight updates are lost" in output


def test_readme(run):
    output = run("README.md")
    good, bad = re.search(r"positive: \[(\S+) +(\S+) *\]", output).groups()
    assert float(good) > 0.6 and float(bad) < 0.4
    assert "is deprecated" not in output


def test_text_classifier(run):
    assert figure("served accuracy", run("docs/tutorials/text-classifier.md")) > 0.8


def test_image_model(run):
    output = run("docs/tutorials/image-model.md")
    assert min(figure(f"{name} accuracy", output) for name in ("Keras", "LiteRT")) > 0.85
    assert "does not hold the mantissas" not in output
