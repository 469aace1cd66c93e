"""Plain-text tables."""

from collections.abc import Mapping, Sequence


def render(rows: Sequence[Mapping[str, object]]) -> str:
    """The rows under their keys. Nothing is cut; numbers align to the right."""
    if not rows:
        return ""
    columns = []
    for key in rows[0]:
        values = [row[key] for row in rows]
        is_number = all(isinstance(value, int) for value in values)
        cells = [key, *(f"{value:,}" if is_number else str(value) for value in values)]
        width = max(map(len, cells))
        cells = [cell.rjust(width) if is_number else cell.ljust(width) for cell in cells]
        columns.append([cells[0], "-" * width, *cells[1:]])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))
