"""Writes docs/reference.md from the docstrings. `make docs` runs this, and a test checks the page.

The page is kept in the repository, so that it can be read without building the site.
"""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tf_lowprec as lp

PAGE = Path(__file__).parent.parent / "docs" / "reference.md"
GROUPS = {
    "Converting": ["quantize_model", "dequantize_model", "QuantizeWrapper"],
    "Formats": ["Precision", "DynamicFixedPoint", "FloatingPoint", "Microscaling", "quantize"],
    "Training": ["LazyAdam", "LazySGD", "Lazy", "ClassifierBitWidth", "classifier_bits"],
    "Diagnostics": ["summary", "compare", "choose_precision", "PrecisionMonitor", "memory_report"],
    "Exports": ["export_saved_model", "export_litert", "export_gguf", "save_fixed_point"],
}
# The methods that are for users, by their classes' names.
METHODS = {
    "Precision": ["with_outliers", "per_channel"],
    "DynamicFixedPoint": ["encode", "decode"],
    "LazyAdam": ["compact"],
    "PrecisionMonitor": ["plot"],
    "Comparison": ["plot"],
    "MemoryReport": ["saving"],
}
INTRODUCTION = """<!-- `make docs` writes this page from the docstrings. Edit those. -->

# Reference

These are all the public names. The examples follow these imports:

```python
import keras
import numpy as np
import tensorflow as tf

import tf_lowprec as lp
```"""
_COLUMNS = {"Args:": "Argument", "Attributes:": "Attribute", "Raises:": "Raises"}


def page() -> str:
    """Returns the page's Markdown."""
    index = ["| Topic | Names |", "| --- | --- |"]
    for group, names in GROUPS.items():
        index.append(f"| {group} | {', '.join(f'[`{n}`](#{n.lower()})' for n in names)} |")
    parts = [INTRODUCTION, "\n".join(index)]
    for group, names in GROUPS.items():
        parts.append(f"## {group}")
        for name in names:
            parts += _entry(name, getattr(lp, name))
    return "\n\n".join(parts) + "\n"


def _entry(name: str, subject: Any) -> Iterator[str]:
    """Yields the paragraphs on a public name, on the report that it returns, and on methods."""
    yield from [f"### `{name}`", _signature(f"lp.{name}", subject), *_paragraphs(subject)]
    if ">>> " not in subject.__doc__:
        yield from _example_from_guide(name)
    result = inspect.signature(subject).return_annotation
    if inspect.isfunction(subject) and getattr(result, "__module__", "") == subject.__module__:
        name, subject = result.__name__, result
        yield from [f"#### `{name}`", *_paragraphs(subject)]
    for method in (getattr(subject, each) for each in METHODS.get(name, ())):
        path = f"{name}.{method.__name__}"
        call = f"lp.{path}" if inspect.ismethod(method) else method.__name__
        yield from [f"#### `{path}`", _signature(call, method), *_paragraphs(method)]


def _example_from_guide(name: str) -> list[str]:
    """Takes an export's example from its guide, which the tests run as they run docstrings."""
    for guide in ("serving.md", "litert.md", "tutorials/language-model.md"):
        text = (PAGE.parent / guide).read_text("utf-8")
        for code in re.findall(r"```python\n(.*?)\n```", text, re.DOTALL):
            if f"lp.{name}(" in code:
                return [f"An example from [its guide]({guide}):", _fenced("py", code)]
    raise ValueError(f"The docstring of {name} needs an example.")


def _signature(name: str, subject: Any) -> str:
    """Writes a call with its defaults, and without annotations."""
    parameters = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(subject).parameters.values()
        if each.name != "self"
    ]
    text = f"{name}{inspect.Signature(parameters)}".replace("'", '"')
    text = text.replace(repr(lp.Precision()).replace("'", '"'), "lp.Precision()")
    text = text.replace(repr(print), "print")
    return _fenced("text", textwrap.fill(text, 100, subsequent_indent="    "))


def _paragraphs(subject: Any) -> Iterator[str]:
    """Turns a docstring of Google's style into Markdown."""
    for paragraph in inspect.cleandoc(subject.__doc__).split("\n\n"):
        heading, _, body = paragraph.partition("\n")
        if heading in _COLUMNS:
            items = re.findall(r"^    (\S+): (.*(?:\n {8}.*)*)", body, re.MULTILINE)
            rows = [f"| `{name}` | {' '.join(text.split())} |" for name, text in items]
            yield "\n".join([f"| {_COLUMNS[heading]} | Meaning |", "| --- | --- |", *rows])
        elif paragraph.startswith(">>> "):
            yield _fenced("pycon", paragraph)
        elif paragraph.startswith("    "):
            yield _fenced("text", textwrap.dedent(paragraph))
        else:
            yield paragraph


def _fenced(language: str, code: str) -> str:
    return f"```{language}\n{code}\n```"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
