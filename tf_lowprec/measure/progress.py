"""Shows on a terminal that long work is going on, in one line that vanishes when it is done."""

import contextlib
import contextvars
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from tf_lowprec import _scopes

T = TypeVar("T")

# This sets the detail of the running work's line. Outside such work it is `None`.
_report = contextvars.ContextVar[Callable[[str, bool], None] | None]("report", default=None)


@contextlib.contextmanager
def shown(title: str) -> Iterator[None]:
    """Shows the title and a running clock on standard error, if that is a terminal.

    Work inside other work gets no line of its own.
    """
    if _report.get() is not None or not (sys.stderr and sys.stderr.isatty()):
        yield
        return
    text = TextColumn("{task.description}", markup=False)
    display = Progress(
        SpinnerColumn("line"),
        TimeElapsedColumn(),
        text,
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,  # It may be a file, and what is printed has to get there.
        refresh_per_second=4,
    )
    task = display.add_task(title, total=None)

    def report(detail: str, at_once: bool) -> None:
        display.update(task, description=f"{title}: {detail}" if detail else title, refresh=at_once)

    with display, _scopes.holding(_report, report):
        yield


def hidden() -> contextlib.AbstractContextManager[object]:
    """Shows nothing of the work in the block."""
    return _scopes.holding(_report, lambda *_: None)


def say(detail: str, at_once: bool = False) -> None:
    """Puts the detail on the line of the running work, if there is one."""
    if report := _report.get():
        report(detail, at_once)


def counted(batches: Sequence[T], stage: str) -> Iterator[T]:
    """Yields the batches, and counts them on that line."""
    for number, batch in enumerate(batches, 1):
        say(f"{stage}, batch {number} of {len(batches)}", at_once=True)
        yield batch
    say("")
