"""Writes a file or a directory so that a reader sees all of it or none."""

import contextlib
import os
import shutil
import socket
import tempfile
from collections.abc import Iterator
from pathlib import Path

# The name of each staging directory starts with this.
PREFIX = ".tf_lowprec-"


@contextlib.contextmanager
def staged(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yields a place to write to, and renames it to `path` if the block succeeds.

    The place is a hidden sibling: it is on the same file system, and TF-Serving skips names that
    are not numbers.
    """
    _refuse_existing(path, overwrite)
    missing = [parent for parent in path.parents if not parent.exists()]
    path.parent.mkdir(parents=True, exist_ok=True)
    prefix = f"{PREFIX}{socket.gethostname()}-"
    _clear_abandoned(path.parent, prefix)
    stage = Path(tempfile.mkdtemp(prefix=f"{prefix}{os.getpid()}-", dir=path.parent))
    new, old = stage / f"new{path.suffix}", stage / "old" / path.name
    try:
        yield new
        _refuse_existing(path, overwrite)
        if new.is_file():
            with new.open("ab") as file:
                os.fsync(file.fileno())
        if path.is_dir() and not new.is_dir() and any(path.iterdir()):
            raise IsADirectoryError(f"{path} is a folder, so no file takes its place.")
        if path.is_dir():  # A rename cannot replace a directory that holds anything.
            old.parent.mkdir()
            path.rename(old)
        new.replace(path)
    finally:
        _clear(stage)
        for parent in missing:
            with contextlib.suppress(OSError):
                parent.rmdir()  # Only if it is still empty.


def _refuse_existing(path: Path, overwrite: bool) -> None:
    is_empty_directory = path.is_dir() and not any(path.iterdir())
    if path.exists() and not (overwrite or is_empty_directory):
        raise FileExistsError(f"{path} exists. Choose a new path, or ask to overwrite it.")


def _clear(stage: Path) -> None:
    """Removes a staging directory, first putting back a version that was moved aside in vain."""
    for old in stage.glob("old/*"):
        if not (stage.parent / old.name).exists():
            old.rename(stage.parent / old.name)
    shutil.rmtree(stage, ignore_errors=True)


def _clear_abandoned(directory: Path, prefix: str) -> None:
    """Clears what killed processes of this host left behind."""
    for stage in directory.glob(f"{prefix}*"):
        pid = stage.name.removeprefix(prefix).split("-")[0]
        if pid.isdigit() and not _is_running(int(pid)):
            _clear(stage)


def _is_running(pid: int) -> bool:
    if os.name != "posix":  # There, signal 0 is not a mere question.
        return True
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    return True
