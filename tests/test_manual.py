"""The parts of the manual that follow from the code or from its own tables are up to date."""

import ast
import inspect
import json
import re

import pytest
from PIL import Image
from support import ROOT

import tf_lowprec as lp
from benchmarks import picture
from tools import reference


def test_the_reference_is_what_the_docstrings_give():
    assert reference.PAGE.read_text("utf-8") == reference.page(), "Run `make docs`."


@pytest.mark.parametrize("name", lp.__all__)
def test_the_reference_has_each_argument_and_an_example(name):
    (entry,) = (
        part for part in re.split(r"\n###? ", reference.page()) if part.startswith(f"`{name}`")
    )
    described = re.findall(r"^\| `\**(\w+)` \| \S", entry, re.MULTILINE)
    assert set(inspect.signature(getattr(lp, name)).parameters) <= set(described)
    assert re.search(rf"```py[^`]*lp\.{name}\(", entry)


def test_the_picture_shows_the_figures_of_the_tables():
    with Image.open(picture.PICTURE) as image:
        drawn = image.text["Description"]
    assert drawn == json.dumps(picture.panels()), "Run `python -m benchmarks.picture`."


def strings_in(path):
    """The file's texts, but for docstrings."""
    nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    constants = (n.value for n in nodes if isinstance(n, ast.Constant) and n not in docstrings)
    return "\n".join(value for value in constants if isinstance(value, str))


def test_each_listed_warning_is_in_the_code_and_each_module_that_warns_is_listed():
    page = (ROOT / "docs/warnings.md").read_text("utf-8")
    quoted = re.findall(r"^\| `(.+?)` \|", page, re.MULTILINE)
    sources = {path: strings_in(path) for path in (ROOT / "tf_lowprec").rglob("*.py")}
    listed = set()
    for words in quoted:
        parts = words.split(" ... ")
        found = {path for path, text in sources.items() if all(part in text for part in parts)}
        assert found, words
        listed |= found
    warning = {path for path in sources if "warnings.warn(" in path.read_text("utf-8")}
    # This one passes on the texts of report.py.
    assert {path.name for path in warning - listed} <= {"api.py"}
