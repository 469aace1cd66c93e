"""Hooks for MkDocs that bring in the files outside docs/, so that it checks their links too."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files, InclusionLevel

_ROOT = Path(__file__).parent.parent
_README = "about.md"  # Under its own name, it would compete with the first page.
_BESIDE = "LICENSE", "CHANGELOG.md", "CONTRIBUTING.md"


def on_files(files: Files, config: Any) -> Files:
    """Adds the README, the files beside it and the examples to the site."""
    outside = {
        _README: _ROOT / "README.md",
        **{name: _ROOT / name for name in _BESIDE},
    }
    outside |= {f"examples/{path.name}": path for path in _ROOT.glob("examples/*.py")}
    for name, path in outside.items():
        content, level = path.read_bytes(), InclusionLevel.NOT_IN_NAV
        files.append(file := File(name, None, config.site_dir, False, inclusion=level))
        file.content_bytes = content
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Points the links that cross the edge of docs/ at the files' places in the site."""
    if page.file.src_uri in (_README, *_BESIDE):
        return markdown.replace("](docs/", "](")
    return re.sub(
        r"\.\./(examples/\w+\.py\)|CHANGELOG\.md)", r"\1", markdown.replace("../README.md", _README)
    )
