"""Gives the system back the memory that TensorFlow has freed. The allocators would keep it."""

import contextlib
import ctypes
import mmap
import sys
import threading
from collections.abc import Callable, Iterator

import numpy as np
import tensorflow as tf

# Some gaps are smaller than a piece. Asked for all that is free, the pool might have to grow.
_PIECE, _SHARE = 2**20, 0.9


def trim() -> None:
    """Frees the pages that glibc holds unused."""
    if sys.platform == "linux" and (own := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        own(0)


def drain() -> None:
    """Frees the unused pages of the pool in which TensorFlow keeps large tensors, with oneDNN.

    The pool never shrinks. So tensors are made that fill its gaps, and their pages are given up.
    """
    if sys.platform != "linux" or not tf.executing_eagerly():
        return
    try:
        held = tf.config.experimental.get_memory_info("CPU:0")
    except ValueError:  # There is no such pool.
        return
    count = int(_SHARE * (held["peak"] - held["current"]) / _PIECE)
    with tf.device("CPU:0"):
        fillers = [tf.raw_ops.Empty(shape=[_PIECE], dtype=tf.uint8) for _ in range(count)]
    for filler in fillers:
        start = np.asarray(memoryview(filler)).ctypes.data
        first, size = start + -start % mmap.PAGESIZE, _PIECE - mmap.PAGESIZE
        ctypes.CDLL(None).madvise(ctypes.c_void_p(first), ctypes.c_size_t(size), mmap.MADV_DONTNEED)


@contextlib.contextmanager
def for_a_new_graph(is_new: bool) -> Iterator[None]:
    """Makes room for tracing and optimizing a graph, and frees what that leaves behind."""
    if is_new:
        drain()
    yield
    if is_new:
        trim()


@contextlib.contextmanager
def repeating(function: Callable[[], None], seconds: float) -> Iterator[None]:
    """Calls the function from another thread at this interval, and once more as the block ends."""
    is_done = threading.Event()

    def repeat() -> None:
        while not is_done.wait(seconds):
            function()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_done.set()
        thread.join()
        function()
