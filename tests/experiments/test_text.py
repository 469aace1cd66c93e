"""A user's text stays text in tables and plots."""

import html
import re

import pytest
from markdown_it import MarkdownIt
from matplotlib.figure import Figure
from matplotlib.text import Text

from tf_lowprec.experiments import plots
from tf_lowprec.experiments.table import results_table
from tf_lowprec.reports import plot

TEXTS = ["a|b *x* List<int> C #", "_other_", "1. [a](b) &amp; `c` ~~d~~", "- x", r"$\nosuch$ \$ \*"]


def results(text):
    run = {"task": text, "loss": 1.0, "history": [{"loss": 1.0, "accuracy": 0.5}]}
    arm = {"runs": [run], "tasks": {text: {"accuracy": 0.5, "accuracy_std": None}}}
    config = {"title": text, "note": text, "seeds": [0], "train": {"epochs": 1}}
    config["data"] = {"source": text, "stand_in_for": ""}
    config["task"] = {text: {"source": "", "paper": {}}}
    return {"config": config, "arms": {text: arm}, "data": [{"classes": 2}]}


@pytest.mark.parametrize("text", TEXTS)
def test_in_the_table(text):
    page = MarkdownIt().enable(["table", "strikethrough"]).render(results_table(results(text)))
    assert html.unescape(re.sub("<[^>]*>", "", page)).count(text) == 5
    assert page.count("<td") == 2


def drawn(figure):
    """Lists the texts as they are drawn. Matplotlib takes the backslash off a dollar sign."""
    figure.draw_without_rendering()
    return [x.get_text().replace(r"\$", "$") for x in figure.findobj(Text)]


@pytest.mark.parametrize("text", TEXTS[1::3])
def test_in_the_plots_and_their_legends(text, tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    plots.convergence(results(text), tmp_path / "a.png")
    assert drawn(figures[0]).count(text) == 3

    assert drawn(plot.errors([{"layer": text, "added": 0.1, "so far": 0.1}], text)).count(text) >= 2
    shares = ["activations_zeroed", "gradients_zeroed", "weights_moved", "update_lost"]
    record = dict.fromkeys([*shares, "gradient_exponent", "softmax_bias", "step"], 1)
    figure = plot.overview([record | {"layer": text}], 0.5)
    drawn(figure)
    assert figure.axes[5].get_legend().get_texts()[0].get_text().replace(r"\$", "$") == text
