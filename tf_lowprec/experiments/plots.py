"""Convergence plots and sample grids."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tf_lowprec.experiments.output import replacing
from tf_lowprec.experiments.results import Record
from tf_lowprec.experiments.stored import GRID_SIDE, read_samples
from tf_lowprec.experiments.table import data_label
from tf_lowprec.reports.plot import legend, plain

STYLES: dict[str, dict[str, Any]] = {
    "fp32": {"color": "0.15", "linestyle": "--", "zorder": 3},
    "int8": {"color": "tab:red"},
    "int8_lazy": {"color": "tab:blue"},
}
OTHER_COLOURS = [colormaps["tab20"](i) for i in (4, 2, 8, 10, 12, 16, 18, 5, 3, 9, 11, 13, 14)]


def _title(figure: Figure, config: Record) -> None:
    figure.suptitle(plain(f"{config['title']} ({data_label(config)})"), wrap=True)


def _curves(axes: Axes, results: Record, task: str, figure: str, scale: int) -> None:
    """The mean over seeds for each arm, in a band from the lowest seed to the highest."""
    others = [name for name in results["arms"] if name not in STYLES]
    for name, arm in results["arms"].items():
        histories = [run["history"] for run in arm["runs"] if run["task"] == task]
        values = scale * np.array([[row[figure] for row in each] for each in histories], float)
        epochs = np.arange(1, values.shape[1] + 1)
        style = STYLES.get(name) or {
            "color": OTHER_COLOURS[others.index(name) % len(OTHER_COLOURS)]
        }
        axes.plot(epochs, values.mean(axis=0), label=name, marker=".", markersize=4, **style)
        axes.fill_between(epochs, values.min(0), values.max(0), fc=style["color"], alpha=0.15)
    axes.set(xlabel="epoch", title=plain(task))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)


def convergence(results: Record, path: Path) -> None:
    """Test accuracy, or distance to the real images, and training loss, by epoch."""
    tasks = list(results["config"]["task"]) or [""]
    figure = Figure(figsize=(9.5, 0.4 + 3.3 * len(tasks)), layout="constrained")
    grid = figure.subplots(len(tasks), 2, squeeze=False)
    for task, (quality, loss) in zip(tasks, grid, strict=True):
        if "distance" in next(iter(results["arms"].values())):
            _curves(quality, results, task, "distance", 1)
            quality.set(ylabel="distance to real images", ylim=(0, None))
            loss.set(ylabel="generator loss")
        else:
            _curves(quality, results, task, "accuracy", 100)
            quality.set(ylabel="test accuracy, %")
            loss.set(ylabel="training loss")
        _curves(loss, results, task, "loss", 1)
        if loss.dataLim.y1 > 20 * loss.dataLim.y0 > 0:
            loss.set_yscale("log")
    legend(figure, grid[0, 0].get_lines(), loc="outside right center")
    _title(figure, results["config"])
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=110)


def samples(results: Record, out: Path, path: Path) -> None:
    """Each arm's images, from its first seed and the same noise."""
    arms = results["arms"]
    figure = Figure(figsize=(max(6, 2.6 * len(arms)), 3.2), layout="constrained")
    for column, (name, arm) in enumerate(arms.items(), start=1):
        images = read_samples(out / arm["runs"][0]["folder"])
        lines = [np.hstack(line) for line in images.reshape(-1, GRID_SIDE, *images.shape[1:])]
        axes = figure.add_subplot(1, len(arms), column)
        axes.imshow(np.vstack(lines).squeeze(), cmap="gray", vmin=0, vmax=255)
        axes.set_title(plain(name), fontsize=10)
        axes.set_axis_off()
    _title(figure, results["config"])
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=90)
