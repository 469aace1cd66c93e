"""The results as a Markdown table, beside the paper's figures."""

import re
from collections.abc import Callable

from tf_lowprec.experiments.results import Record
from tf_lowprec.reports.table import render

# Markdown gives these a meaning: some characters anywhere, an underscore unless it is inside a
# word, and the marks of a list or a rule at the start of a line.
_MARKUP = re.compile(r"[\\`*\[\]<>&|~$#]|(?<![^\W_])_|_(?![^\W_])|^[-+=]|(?<=\d)[.)](?= |$)")


def escaped(text: str) -> str:
    """Writes text as one line that Markdown shows as it is."""
    return _MARKUP.sub(r"\\\g<0>", " ".join(text.split()))


def markdown(rows: list[list[str]]) -> str:
    """A table whose columns also line up in a terminal. The first row is the header."""
    named = [dict(zip(rows[0], row, strict=True)) for row in rows[1:]]
    return render(named, show_edge=True, pad_edge=True) + "\n"


def data_label(config: Record) -> str:
    """Names the data, and says so if it only stands in for the paper's."""
    data = config["data"]
    sources = [task["source"] or data["source"] for task in config["task"].values()]
    label = ", ".join(dict.fromkeys(sources)) or data["source"]
    return f"{label}, a stand-in for {data['stand_in_for']}" if data["stand_in_for"] else label


def _figure(means: Record, name: str, scale: int) -> str:
    mean, deviation = means[name], means[f"{name}_std"]
    if mean is None:
        return "not finite"
    return f"{scale * mean:.2f}" + ("" if deviation is None else f" +/- {scale * deviation:.2f}")


def _rows(results: Record, task: str, text: Callable[[str], str]) -> list[list[str]]:
    config, arms = results["config"], results["arms"]
    means = {name: arm["tasks"][task] if task else arm for name, arm in arms.items()}
    paper = config["task"][task]["paper"] if task else config["paper"]
    columns = {"Arm": list(map(text, arms))}
    for name, arm in enumerate(arms.values()):
        if any(run["loss"] is None for run in arm["runs"] if run["task"] == task):
            columns["Arm"][name] += " (diverged)"
    if "distance" in next(iter(means.values())):
        columns["Distance to real images"] = [_figure(m, "distance", 1) for m in means.values()]
        columns["Between real images"] = [f"{m['real_distance']:.2f}" for m in means.values()]
    else:
        columns["Accuracy %"] = [_figure(m, "accuracy", 100) for m in means.values()]
        if any(data["classes"] >= 100 for data in results["data"]):
            columns["Top-5 %"] = [_figure(m, "top5", 100) for m in means.values()]
        if "fp32" in means:
            gaps = (m["accuracy"] - means["fp32"]["accuracy"] for m in means.values())
            columns["Against fp32"] = [f"{100 * gap:+.2f}" for gap in gaps]
    if paper:
        columns["Paper, full scale %"] = [f"{paper[a]:.2f}" if a in paper else "" for a in arms]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def results_table(results: Record, text: Callable[[str], str] = escaped) -> str:
    """The title, what was run, and one table for each task. The user's words go through `text`."""
    config, count = results["config"], len(results["config"]["seeds"])
    seeds = f"mean +/- standard deviation of {count} seeds" if count > 1 else "one seed"
    parts = [
        f"# {text(config['title'])}\n",
        f"Data: {text(data_label(config))}. After epoch {config['train']['epochs']}; {seeds}.\n",
        f"{text(config['note'])}\n" if config["note"] else "",
    ]
    for task in config["task"] or [""]:
        parts += [f"## {text(task)}\n" if task else "", markdown(_rows(results, task, text))]
    return "\n".join(filter(None, parts))
