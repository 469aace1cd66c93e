"""Writes the text of `summary`: the totals, what stays in float, and the layers in groups."""

import collections
import re
import textwrap
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from tf_lowprec.layers.reasons import Reason
from tf_lowprec.reports.table import render

WIDTH = 100
# A list of names or types stops after so many.
_LISTED = 3
# A layer's number, as in `block3` or `block3a`.
_NUMBER = re.compile(r"(\d+(?:[a-z](?![a-z]))?)")
# The number that Keras adds to an automatic name, as in `dense_1`.
_SUFFIX = re.compile(r"_\d+(?=/|$)")


class Note(NamedTuple):
    """A remark on a layer, and whether it says why something is not an integer."""

    text: str
    is_of_float: bool
    reason: Reason | None = None


class Entry(NamedTuple):
    """A row of the summary, its notes one by one, and the bytes of its variables in float32."""

    row: dict[str, Any]
    notes: list[Note]
    float_bytes: int


def totals(stored: int, as_float: int, share: float | None, obstacle: str) -> Iterator[str]:
    """Yields the first lines. `obstacle` says why no native kernel runs."""
    ratio = f", {stored / as_float:.2f} of float32's {as_float:,}" if as_float else ""
    yield f"Stored: {stored:,} bytes{ratio}"
    if share is not None:
        # A share just short of all must not read as 100%.
        shown = min(share, 0.999) if share < 1 else 1
        yield f"Integer: {shown:.1%} of the multiply-adds of a forward pass"
    if obstacle:
        yield from _wrapped(f"The slow route is in use, because {obstacle}.", "", "")


def grouped(entries: Sequence[Entry]) -> Iterator[str]:
    """Yields the rest of the short form, in which layers that repeat share a line."""
    noted = collections.defaultdict(list)
    for entry in entries:
        for note in entry.notes:
            noted[note].append(entry.row)
    of_float = [note for note in noted if note.is_of_float]
    of_float.sort(key=lambda note: -sum(row["bytes"] for row in noted[note]))
    others = [note for note in noted if not note.is_of_float]
    for heading, chosen in [("In float, and why:", of_float), ("Notes:", others)]:
        yield from ["", heading] if chosen else []
        for note in chosen:
            yield from _wrapped(f"{_names(noted[note])}: {note.text}", "  ", "    ")
    rounded = [entry.row for entry in entries if entry.row["engine"] != "-"]
    yield from _tables(rounded)
    yield from ["", f"`every_layer=True` lists all {len(entries):,} layers."]


def _names(rows: list[dict[str, Any]]) -> str:
    """Names a few layers, and counts more by their types."""
    if len(rows) <= _LISTED and all(row["bytes"] for row in rows):
        return ", ".join(row["layer"] for row in rows)
    types = collections.Counter(row["type"] for row in rows).most_common()
    rest = sum(count for _, count in types[_LISTED:])
    names = [f"{count} {type}" for type, count in types[:_LISTED]]
    return ", ".join(names + [f"{rest} more"] * bool(rest))


def _tables(rows: list[dict[str, Any]]) -> Iterator[str]:
    """Yields the rounded layers, under a heading for each set of formats."""
    for formats, section in _by(rows, lambda row: (row["activations"], row["gradients"])).items():
        yield ""
        yield from _wrapped("Activations {}; gradients {}:".format(*formats), "", "  ")
        table = list(map(_cells, _by(section, _kind).values()))
        # The names get the room that the other columns leave.
        taken = len(render([row | {"layer": ""} for row in table], box=None).splitlines()[0])
        room = WIDTH - 2 - taken + len("layer")
        table = [row | {"layer": _shortened(row["layer"], room)} for row in table]
        yield textwrap.indent(render(table, box=None), "  ")


def _kind(row: dict[str, Any]) -> Hashable:
    name = tuple(_NUMBER.split(_SUFFIX.sub("", row["layer"]))[::2])
    return name, row["type"], row["weights"], row["engine"], row["kernel"]


def _cells(group: list[dict[str, Any]]) -> dict[str, Any]:
    name, size = _pattern([row["layer"] for row in group]), sum(row["bytes"] for row in group)
    alike = {key: group[0][key] for key in ("weights", "kernel")}
    return {"count": len(group), "layer": name, **alike, "bytes": size}


def _pattern(names: list[str]) -> str:
    """Writes one name for several, with `*` for each number in which they differ."""
    parts = zip(*(name.split("/") for name in names), strict=True)
    return "/".join(map(_part_pattern, parts))


def _part_pattern(names: Sequence[str]) -> str:
    pieces = [_NUMBER.split(name) for name in names]
    if len(set(map(len, pieces))) > 1:  # The first of Keras's automatic names has no number.
        return _part_pattern([_SUFFIX.sub("", name) for name in names]).removesuffix("*") + "*"
    return "".join(same[0] if len(set(same)) == 1 else "*" for same in zip(*pieces, strict=True))


def _shortened(name: str, width: int) -> str:
    """Cuts the front off a long name, up to a slash if there is one."""
    if len(name) <= width:
        return name
    end = name[3 - width :]
    return f"...{end[max(end.find('/'), 0) :]}"


def _wrapped(text: str, first: str, later: str) -> list[str]:
    return textwrap.wrap(
        text, WIDTH, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
    )


def _by(items: Iterable[Any], key: Callable[[Any], Hashable]) -> dict[Any, list[Any]]:
    """Groups the items, in the order in which their keys first occur."""
    groups = collections.defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups
