"""Plain-text tables."""

from collections.abc import Mapping, Sequence

from rich import box
from rich.console import Console
from rich.table import Column, Table


def render(rows: Sequence[Mapping[str, object]], **style: object) -> str:
    """Writes the rows under their keys. Nothing is cut, and whole numbers align to the right.

    `style` has options of rich's `Table`. By default the table is Markdown's, without its edges.
    """
    keys = list(dict.fromkeys(key for row in rows for key in row))
    numeric = [key for key in keys if all(isinstance(row.get(key), int) for row in rows)]
    columns = [Column(key, justify="right" if key in numeric else "left") for key in keys]
    options: dict = {"box": box.MARKDOWN, "show_edge": False, "pad_edge": False} | style
    table = Table(*columns, **options)
    for row in rows:
        table.add_row(*(f"{row[k]:,}" if k in numeric else str(row.get(k, "")) for k in keys))
    console = Console(
        width=10**6, color_system=None, markup=False, emoji=False, force_jupyter=False
    )
    with console.capture() as text:
        console.print(table)
    return "\n".join(line.rstrip() for line in text.get().splitlines() if line.strip())
