"""Runs the tutorials as they are written, each in a process of its own."""

import re
import shlex

import pytest
from runtimes import llama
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


def test_language_model(run, tmp_path):
    page = "docs/tutorials/language-model.md"
    output = run(page)
    assert figure("loss after", output) < figure("loss before", output) / 5
    (command,) = re.findall(r"^llama-cli .*--single-turn.*$", (ROOT / page).read_text(), re.M)
    assert "Juniper Lane" in llama(*shlex.split(command), cwd=tmp_path)


def test_large_model(run):
    output = run("docs/tutorials/large-model.md")
    assert figure("fall in the loss", output) > 0.3 and 1.5 < figure("predicted GiB", output) < 2.6
    assert "IndexedSlices" not in output


def test_number_formats(run):
    output = run("docs/tutorials/number-formats.md")
    assert min(figure(f"{name} accuracy", output) for name in ("float32", "int4", "MXFP4")) > 0.7
    assert figure("int4 without the lazy update accuracy", output) < 0.3
    assert "weight updates are lost" in output


def test_text_classifier(run):
    assert figure("served accuracy", run("docs/tutorials/text-classifier.md")) > 0.8


def test_image_model(run):
    output = run("docs/tutorials/image-model.md")
    assert min(figure(f"{name} accuracy", output) for name in ("Keras", "LiteRT")) > 0.85
    assert "does not hold the mantissas" not in output
