"""Settings that hold until a block ends."""

import contextlib
import contextvars
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")


@contextlib.contextmanager
def holding(variable: contextvars.ContextVar[T], value: T) -> Iterator[T]:
    """Gives a context variable this value, and yields it."""
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


@contextlib.contextmanager
def changed(owners: Iterable[object], name: str, value: object) -> Iterator[None]:
    """Gives an attribute of each of the owners this value."""
    with contextlib.ExitStack() as stack:
        for owner in owners:
            stack.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)
        yield
