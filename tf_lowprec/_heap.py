"""Gives the system back the memory that TensorFlow has freed. glibc would keep it."""

import contextlib
import ctypes
import sys
import threading
from collections.abc import Callable, Iterator


def trim() -> None:
    if sys.platform == "linux" and (own := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        own(0)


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
