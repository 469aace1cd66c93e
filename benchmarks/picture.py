"""Draws the README's picture from the tables in the docs: `python -m benchmarks.picture`."""

import itertools
import json
import re
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

DOCS = Path(__file__).parent.parent / "docs"
PICTURE = DOCS / "images" / "hub-models.png"
COLOURS = {"FP32": "#bbbbbb", "mixed_bfloat16": "#8fae8b", "PyTorch": "#cc7a5c", "INT8": "#1f66a8"}
# For each model and arm, a panel has the length of a bar and its label.
Panel = dict[str, dict[str, tuple[float, str]]]


def table(page: str, columns: list[str]) -> list[dict[str, str]]:
    """Reads the page's first table with these columns. An empty first cell repeats the last one."""
    lines = (DOCS / page).read_text("utf-8").replace("`", "").replace("**", "").splitlines()
    cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    rows = list(itertools.takewhile(bool, cells[cells.index(columns) + 2 :]))
    for above, row in itertools.pairwise(rows):
        row[0] = row[0] or above[0]
    return [dict(zip(columns, row, strict=True)) for row in rows]


def panels() -> dict[str, Panel]:
    """Collects what the picture shows, under the panels' titles."""
    time: Panel = {}
    memory: Panel = {}
    quality: Panel = {}
    for row in table("hub-models.md", ["Model", "Arm", "Step, s", "First step, s", "Peak, MiB"]):
        for panel, cell in [(time, row["Step, s"]), (memory, row["Peak, MiB"])]:
            if ratio := re.search(r"\(([\d.]+)\)", cell):  # An arm may have no figure.
                panel.setdefault(row["Model"], {})[row["Arm"]] = float(ratio[1]), ratio[1]
    for row in table("experiments.md", ["Model", "Task", "Measure", "FP32", "INT8"]):
        exact, ours = (row[column].split()[0] for column in ("FP32", "INT8"))
        bars = {"FP32": (1.0, exact), "INT8": (float(ours) / float(exact), ours)}
        quality[f"{row['Model']}\n{row['Measure'].lower()}"] = bars
    return {
        "Time of a step, over FP32's": time,
        "Peak memory, over FP32's": memory,
        "After fine-tuning": quality,
    }


def draw(axes: Any, panel: Panel) -> None:
    """Draws a group of bars for each model."""
    height = 0.84 / max(3, *map(len, panel.values()))
    for place, bars in enumerate(panel.values()):
        for i, (arm, (length, label)) in enumerate(bars.items()):
            y = place + (i - (len(bars) - 1) / 2) * height
            bar = axes.barh(y, length, 0.92 * height, color=COLOURS[arm], label=arm)
            axes.bar_label(bar, [label], padding=2, fontsize=8)
    axes.set_yticks(range(len(panel)), [name.replace(" (", "\n(") for name in panel], fontsize=9)
    axes.set_xticks([])
    axes.tick_params(left=False)
    axes.margins(x=0.25, y=0.02)
    axes.invert_yaxis()
    axes.spines[["top", "right", "bottom"]].set_visible(False)


def main() -> None:
    found, figure, legend = panels(), Figure((11, 7), layout="constrained"), {}
    for axes, (title, panel) in zip(figure.subplots(1, 3), found.items(), strict=True):
        draw(axes, panel)
        axes.set_title(title, loc="left", fontsize=11)
        handles, arms = axes.get_legend_handles_labels()
        legend |= dict(zip(arms, handles, strict=True))
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=4, frameon=False)
    # A test reads the figures back, and fails if the tables have changed since.
    figure.savefig(PICTURE, dpi=100, metadata={"Description": json.dumps(found)})


if __name__ == "__main__":
    main()
