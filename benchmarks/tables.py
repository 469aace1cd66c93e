"""The list of tables. Each is a function that yields the rows of one workload."""

from argparse import Namespace
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

Rows = Iterator[dict[str, Any]]
Maker = Callable[[str, Namespace], Rows]


class Table(NamedTuple):
    """A table with its default workloads and arms. `more_work` runs only when it is named."""

    rows: Maker
    work: Collection[str]
    arms: Collection[str]
    more_work: Collection[str]

    def __str__(self) -> str:
        return f"{self.rows.__doc__}\n    {' '.join(dict.fromkeys([*self.work, *self.more_work]))}"


TABLES: dict[str, Table] = {}


def table(
    work: Collection[str], arms: Collection[str] = (), more_work: Collection[str] = ()
) -> Callable[[Maker], Maker]:
    """Lists the decorated function as a table, under its own name."""
    return lambda f: TABLES.setdefault(f.__name__, Table(f, work, arms, more_work)).rows
