"""Long work shows its progress on a terminal, and nowhere else."""

import io
import sys
import threading
import time

import keras
import pytest
import tensorflow as tf
from support import PAPER, mlp, normal

import tf_lowprec as lp

HIDE_CURSOR, SHOW_CURSOR = "\x1b[?25l", "\x1b[?25h"


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def on_terminal(monkeypatch):
    """Calls a function, and returns what it has written to a terminal on standard error."""
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "100")

    def run(function):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", terminal := Terminal())
            function()
            assert sys.stderr is terminal
        return terminal.getvalue()

    return run


def test_a_conversion_counts_its_batches_on_a_terminal_only(on_terminal, capsys, monkeypatch):
    def convert():
        lp.quantize_model(mlp(8, 3), PAPER, example_inputs=normal(16, 6), engine="simulated")

    assert "Converting: measuring each layer, batch 2 of 2" in on_terminal(convert)
    monkeypatch.setenv("FORCE_COLOR", "1")
    convert()
    assert tuple(capsys.readouterr()) == ("", "")


def test_a_model_that_is_built_for_conversion_counts_its_values(on_terminal):
    def build():
        model = mlp(8, 3)
        keras.Variable(tf.zeros(3 * 10**6)).assign(tf.ones(3 * 10**6))
        time.sleep(0.6)  # The line is drawn four times a second.
        return model

    shown = on_terminal(lambda: lp.quantize_model(build, PAPER))
    assert "Converting: 3 of 3 million values set" in shown


def test_a_comparison_leaves_its_table_on_standard_output(on_terminal, capsys):
    model = mlp(8, 3)
    converted = lp.quantize_model(model, PAPER, engine="simulated")
    shown = on_terminal(lambda: lp.compare(model, converted, normal(40, 6)))
    assert "Comparing: running both models, batch 2 of 2" in shown
    assert "Outputs: error" in capsys.readouterr().out


@pytest.mark.parametrize("export", [lp.export_saved_model, lp.export_litert])
def test_an_export_shows_that_it_is_running(export, on_terminal, tmp_path):
    model = lp.quantize_model(mlp(8, 3), PAPER, engine="simulated")
    assert "Exporting" in on_terminal(lambda: export(model, tmp_path / "1"))


def test_a_silent_search_shows_nothing_of_its_conversions(on_terminal):
    def search():
        lp.choose_precision(mlp(8, 3), normal(8, 6), tolerance=0.1, verbose=False)

    assert on_terminal(search) == ""


def test_an_error_gives_the_terminal_back(on_terminal):
    def fail():
        with pytest.raises(ValueError, match="does not run"):
            lp.quantize_model(mlp(8, 3), PAPER, example_inputs=normal(4, 5), engine="simulated")

    before = set(threading.enumerate())
    shown = on_terminal(fail)
    assert shown.rindex(SHOW_CURSOR) > shown.rindex(HIDE_CURSOR)
    for thread in set(threading.enumerate()) - before:
        thread.join(5)
        assert not thread.is_alive()
    assert "Converting" in on_terminal(
        lambda: lp.quantize_model(mlp(8, 3), PAPER, engine="simulated")
    )


def test_the_warnings_of_a_conversion_point_at_its_caller():
    class Untraceable(keras.Model):
        def __init__(self):
            super().__init__()
            self.dense = keras.layers.Dense(2)

        def call(self, x):
            return self.dense(x) * float(x.numpy().max())

    model = Untraceable()
    model.dense.build((None, 64))
    model.built = True
    model.dense.kernel.assign(normal(64, 2) * [1, 1e-4])
    with pytest.warns(UserWarning) as caught:
        lp.quantize_model(model, PAPER, engine="simulated")
    for words in ("cannot find the classifier", "three bits or fewer"):
        assert {w.filename for w in caught if words in str(w.message)} == {__file__}
