"""Keeps large tensors in temporary files, where they take no memory until they are read.

A tensor on the shelf is an ordinary one whose bytes are a file's mapped pages. The files have no
names, so the system removes each with its last tensor, also if the process is killed.
"""

import contextlib
import mmap
import os
import tempfile
import threading
import weakref
from collections.abc import Iterator

import numpy as np
import tensorflow as tf

from tf_lowprec import _heap

# A smaller tensor stays in memory, and so do the first bytes of all: a small model needs no disk.
LEAST_BYTES, FREE_BYTES = 2**16, 2**26
# Tensors share files of this size, because each open one counts against the process's limit.
_FILE_BYTES = 2**28
_SECONDS_BETWEEN_SWEEPS = 0.02


class _File(mmap.mmap):
    address: int


_files: weakref.WeakSet[_File] = weakref.WeakSet()
_lock = threading.Lock()


def folder() -> str:
    """Returns where the files go. Many systems keep `/tmp` in memory, and `/var/tmp` on disk."""
    has_other = not os.environ.get("TMPDIR") and os.access("/var/tmp", os.W_OK)
    return "/var/tmp" if has_other else tempfile.gettempdir()


def sweep() -> None:
    """Takes the pages that have been read out of the process's memory. They stay readable."""
    with _lock:
        files = list(_files)
    for file in files if hasattr(mmap, "MADV_DONTNEED") else ():
        file.madvise(mmap.MADV_DONTNEED)


def holds(x: tf.Tensor) -> bool:
    """Whether the tensor's bytes are on any shelf."""
    address = _bytes_of(x).ctypes.data
    with _lock:
        return any(0 <= address - file.address < len(file) for file in _files)


def is_large(x: tf.Tensor | tf.Variable) -> bool:
    """Whether a tensor in the host's memory is worth a place on the shelf."""
    is_plain = (x.dtype.is_floating or x.dtype.is_integer) and "CPU" in x.device
    return is_plain and (x.shape.num_elements() or 0) * x.dtype.size >= LEAST_BYTES


class Shelf:
    """Writes tensors to files. `opened` makes one."""

    def __init__(self, is_optional: bool) -> None:
        self._is_optional, self._free = is_optional, FREE_BYTES
        self.exits = contextlib.ExitStack()
        self.start_file()

    def start_file(self) -> None:
        """Keeps later tensors apart from the earlier ones, so that they can outlive those."""
        self.exits.close()
        self._room = 0

    def keep(self, x: tf.Tensor) -> tf.Tensor:
        """Returns a tensor's equal on the shelf, or the tensor itself if it is to stay."""
        if not (tf.executing_eagerly() and is_large(x)) or holds(x):
            return x
        self._free -= (data := _bytes_of(x)).size
        try:
            mapped = data if self._free >= 0 else self._written(data)
        except OSError as error:
            if not self._is_optional:
                raise OSError(
                    error.errno,
                    f"Cannot keep the model's weights in {folder()!r} while they are converted: "
                    f"{error.strerror}. Set TMPDIR to a folder with room for 12 bytes a parameter.",
                ) from error
            mapped = data
        if mapped is data:
            return x
        # DLPack shares the bytes, which `tf.constant` would copy. NumPy has no bfloat16 for it.
        words = mapped.view(f"int{8 * x.dtype.size}").reshape(x.shape)
        with tf.device(x.device):
            return tf.bitcast(tf.experimental.dlpack.from_dlpack(words.__dlpack__()), x.dtype)

    def _written(self, data: np.ndarray) -> np.ndarray:
        size = -(-data.size // mmap.PAGESIZE) * mmap.PAGESIZE
        if size > self._room:
            self.start_file()
            self._open_file(max(size, _FILE_BYTES))
        start = len(self._mapped) - self._room
        # On a full disk this write fails with an error. One to the mapping would kill the process.
        self._file.seek(start)
        self._file.write(data.data)
        self._file.flush()
        self._room -= size
        return np.frombuffer(self._mapped, np.uint8, data.size, start)

    def _open_file(self, size: int) -> None:
        self._file = self.exits.enter_context(tempfile.TemporaryFile(dir=folder()))  # noqa: SIM115
        self._file.truncate(size)
        self._mapped, self._room = _File(self._file.fileno(), size), size
        self._mapped.address = np.frombuffer(self._mapped, np.uint8).ctypes.data
        self.exits.callback(delattr, self, "_mapped")
        with _lock:
            _files.add(self._mapped)


@contextlib.contextmanager
def opened(is_optional: bool = False) -> Iterator[Shelf]:
    """Yields a shelf, and sweeps often until the block ends. Its tensors stay valid after that.

    Args:
        is_optional: Whether a tensor that the disk has no room for stays in memory, or raises.
    """
    shelf = Shelf(is_optional)
    with _heap.repeating(sweep, _SECONDS_BETWEEN_SWEEPS), shelf.exits:
        yield shelf


def _bytes_of(x: tf.Tensor) -> np.ndarray:
    words = tf.bitcast(x, f"int{8 * x.dtype.size}")
    return np.asarray(memoryview(words)).reshape(-1).view(np.uint8)
