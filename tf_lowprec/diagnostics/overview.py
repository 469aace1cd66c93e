"""Writes the text of `summary`: the totals, what stays in float, and the layers in groups."""

import collections
import re
import textwrap
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

WIDTH = 100
# A list of names or types stops after so many.
_LISTED = 3
# A note that has one of these words says why something is not an integer.
_OF_FLOAT = re.compile(r"float|integer|not rounded")
# A layer's number, as in `block3` or `block3a`.
_NUMBER = re.compile(r"(\d+(?:[a-z](?![a-z]))?)")
# The number that Keras adds to an automatic name, as in `dense_1`.
_SUFFIX = re.compile(r"_\d+(?=/|$)")
_MEASURED = re.compile(r"(.*) (\d+\.\d%)")


class Entry(NamedTuple):
    """A row of the summary, its notes one by one, and the bytes of its variables in float32."""

    row: dict[str, Any]
    notes: list[str]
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
    notes = _by(
        ((entry.row, note) for entry in entries for note in entry.notes),
        lambda pair: _without_figure(pair[1]),
    )
    of_float = [note for note in notes if _OF_FLOAT.search(note)]
    of_float.sort(key=lambda note: -sum(row["bytes"] for row, _ in notes[note]))
    others = [note for note in notes if note not in of_float]
    for heading, chosen in [("In float, and why:", of_float), ("Notes:", others)]:
        yield from ["", heading] if chosen else []
        for note in chosen:
            yield from _note(note, notes[note])
    rounded = [entry.row for entry in entries if entry.row["engine"] != "-"]
    yield from _tables(rounded)
    yield from ["", f"`every_layer=True` lists all {len(entries):,} layers."]


def _note(note: str, found: list[tuple[dict[str, Any], str]]) -> Iterator[str]:
    """Yields one note. Its layers are named with their figures, or else counted by type."""
    if note != found[0][1]:
        yield from _wrapped(note, "  ", "    ")
        for row, own in found:
            yield from _wrapped(f"{own[len(note) :]:>7}  {row['layer']}", "  ", " " * 11)
        return
    rows = [row for row, _ in found]
    if len(rows) <= _LISTED and all(row["bytes"] for row in rows):
        names = [row["layer"] for row in rows]
    else:
        types = collections.Counter(row["type"] for row in rows).most_common()
        names = [f"{count} {type}" for type, count in types[:_LISTED]]
        rest = sum(count for _, count in types[_LISTED:])
        names += [f"{rest} more"] if rest else []
    yield from _wrapped(f"{', '.join(names)}: {note}", "  ", "    ")


def _without_figure(note: str) -> str:
    return match[1] if (match := _MEASURED.fullmatch(note)) else note


def _tables(rows: list[dict[str, Any]]) -> Iterator[str]:
    """Yields the rounded layers, under a heading for each set of formats."""
    for formats, section in _by(rows, lambda row: (row["activations"], row["gradients"])).items():
        yield ""
        yield from _wrapped("Activations {}; gradients {}:".format(*formats), "", "  ")
        table = map(_cells, _by(section, _kind).values())
        yield from _aligned([("count", "layer", "weights", "kernel", "bytes"), *table])


def _kind(row: dict[str, Any]) -> Hashable:
    name = tuple(_NUMBER.split(_SUFFIX.sub("", row["layer"]))[::2])
    return name, row["type"], row["weights"], row["engine"], row["kernel"]


def _cells(group: list[dict[str, Any]]) -> tuple[str, ...]:
    first = group[0]
    name, size = _pattern([row["layer"] for row in group]), sum(row["bytes"] for row in group)
    return str(len(group)), name, first["weights"], first["kernel"], f"{size:,}"


def _pattern(names: list[str]) -> str:
    """Writes one name for several, with `*` for each number in which they differ."""
    parts = zip(*(name.split("/") for name in names), strict=True)
    return "/".join(map(_part_pattern, parts))


def _part_pattern(names: Sequence[str]) -> str:
    pieces = [_NUMBER.split(name) for name in names]
    if len(set(map(len, pieces))) > 1:  # The first of Keras's automatic names has no number.
        return _part_pattern([_SUFFIX.sub("", name) for name in names]).removesuffix("*") + "*"
    return "".join(same[0] if len(set(same)) == 1 else "*" for same in zip(*pieces, strict=True))


def _aligned(table: list[tuple[str, ...]]) -> Iterator[str]:
    """Yields the lines of a table. The names get the room that the other columns leave."""
    count, _, weights, kernel, size = (max(map(len, cells)) for cells in zip(*table, strict=True))
    names = [_shortened(row[1], WIDTH - count - weights - kernel - size - 10) for row in table]
    width = max(map(len, names))
    for name, row in zip(names, table, strict=True):
        yield (
            f"  {row[0]:>{count}}  {name:{width}}  {row[2]:{weights}}  {row[3]:{kernel}}  "
            f"{row[4]:>{size}}"
        )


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
