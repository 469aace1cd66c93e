"""The content of `results.json`."""

import dataclasses
import platform
import statistics
from importlib import metadata
from typing import Any

from tf_lowprec.experiments.config.schema import Arm, Config

FORMAT_VERSION = 1
FIGURES = ("accuracy", "top5", "distance", "real_distance")
Record = dict[str, Any]


def settings(config: Config) -> Record:
    """The part of a config that decides what a run computes; labels may change on a resume."""
    table = dataclasses.asdict(config)
    for holder in (table, table["data"], *table["task"].values()):
        for label in ("title", "note", "paper", "stand_in_for"):
            holder.pop(label, None)
    # Folders from before these keys existed lack them, and must still match.
    for arm in table["arm"].values():
        for key in ("per", "dither"):
            if arm[key] == getattr(Arm, key):
                del arm[key]
    return table


def versions() -> dict[str, str]:
    """The versions of Python and of the packages that do the arithmetic."""
    found = {"python": platform.python_version()}
    for package in ("tf_lowprec", "tensorflow", "keras", "numpy"):
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = str(getattr(__import__(package), "__version__", "unknown"))
    return found


def _means(runs: list[Record]) -> Record:
    """Each figure's mean and its deviation over seeds; None if any run's was not finite."""
    means: Record = {}
    seeds = sorted({run["seed"] for run in runs})
    for name in filter(runs[0].__contains__, FIGURES):
        means[name] = means[f"{name}_std"] = None
        if all(run[name] is not None for run in runs):
            by_seed = [statistics.fmean(r[name] for r in runs if r["seed"] == s) for s in seeds]
            means[name] = statistics.fmean(by_seed)
            means[f"{name}_std"] = statistics.stdev(by_seed) if len(seeds) > 1 else None
    return means


def collect(config: Config, runs: dict[str, list[Record]], data: list[Record]) -> Record:
    """Everything that a finished experiment reports; `runs` holds the runs of each arm."""
    arms = {}
    for arm, own in runs.items():
        tasks = {task: _means([run for run in own if run["task"] == task]) for task in config.task}
        arms[arm] = {**_means(own), **({"tasks": tasks} if tasks else {}), "runs": own}
    return {
        "format_version": FORMAT_VERSION,
        "arms": arms,
        "data": data,
        "config": dataclasses.asdict(config),
        "versions": versions(),
    }
