"""The output folder. It belongs to one run, and a kill leaves no half-written file in use."""

import contextlib
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from tf_lowprec.experiments.errors import UserError
from tf_lowprec.export import atomic

MANIFEST = "run.json"


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is completely on disk."""
    with atomic.staged(path, overwrite=True) as new, new.open("wb") as file:
        yield file


def write_json(path: Path, content: Any) -> None:
    """Writes strict JSON, all at once."""
    with replacing(path) as file:
        file.write(json.dumps(content, indent=1, allow_nan=False).encode() + b"\n")


def read_json(path: Path) -> dict[str, Any]:
    """Reads back what `write_json` wrote."""
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(content := json.loads(path.read_bytes()), dict):
            return content
    raise UserError(f"{path} is truncated or damaged: restore it, or choose another --out")


def check_folder(folder: Path, identity: dict[str, Any]) -> None:
    """Raises unless `folder` is new, is empty or holds a run that agrees with `identity`."""
    if not folder.exists():
        return
    if not folder.is_dir():
        raise UserError(f"{folder} is a file: --out takes a folder")
    if (folder / MANIFEST).exists():
        stored, wanted = read_json(folder / MANIFEST), json.loads(json.dumps(identity))
        if change := _difference({key: stored.get(key) for key in wanted}, wanted, ""):
            raise UserError(f"{folder} holds another run ({change}): choose another --out")
    elif not all(path.name.startswith(atomic.PREFIX) for path in folder.iterdir()):
        raise UserError(f"{folder} already holds other files: choose a new or empty --out")


@contextlib.contextmanager
def claim_folder(folder: Path, identity: dict[str, Any]) -> Iterator[None]:
    """Marks `folder` as this run's, and keeps other processes out of it meanwhile."""
    check_folder(folder, identity)
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        check_folder(folder, identity)
        write_json(folder / MANIFEST, identity)
        yield


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UserError(f"another process is training in {folder}") from None
        except OSError:
            pass  # Some network file systems have no locks.
        yield
    finally:
        os.close(descriptor)


def _difference(stored: Any, wanted: Any, key: str) -> str:
    """Names the first value that differs, or returns an empty string."""
    if isinstance(stored, dict) and isinstance(wanted, dict):
        changes = (_difference(stored.get(k), wanted.get(k), f"{key}.{k}") for k in stored | wanted)
        return next(filter(None, changes), "")
    if stored == wanted:
        return ""
    if key.startswith(".fingerprints"):
        return "its data was different"
    name = key.removeprefix(".config").lstrip(".")
    return f"its {name} is {json.dumps(stored)[:60]}, not {json.dumps(wanted)[:60]}"
