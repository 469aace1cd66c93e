"""Finds pretrained weights inside the packages that carry them."""

from importlib import metadata
from pathlib import Path


def file_in(package: str, name: str) -> Path:
    try:
        files = metadata.files(package) or []
    except metadata.PackageNotFoundError:
        raise SystemExit(f"{package} is not installed. Run `make pretrained`.") from None
    return Path(next(file for file in files if file.name == name).locate())
