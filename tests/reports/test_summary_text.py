"""What `summary` prints."""

import re

import keras
import pytest
from keras import layers as L
from support import PAPER, mlp

import tf_lowprec as lp
from tf_lowprec.reports import overview


def deep(blocks, name="block"):
    def block(i):
        return keras.Sequential([L.Dense(8, name="up"), L.LayerNormalization()], name=f"{name}_{i}")

    return keras.Sequential([keras.Input((8,)), *map(block, range(blocks)), L.Dense(2, name="out")])


def text_of(model, **options):
    converted = lp.quantize_model(model, lp.Precision.with_outliers(), engine="integer", **options)
    report = lp.summary(converted, None)
    return str(report), report


def table_in(text):
    """The count, the name and the bytes on each line of the tables."""
    lines = re.findall(r"^ +(\d+)  (\S+)  .* ([\d,]+)$", text, re.MULTILINE)
    return [(int(count), name, int(size.replace(",", ""))) for count, name, size in lines]


@pytest.mark.slow
def test_layers_that_repeat_share_a_line():
    (few, _), (many, report) = text_of(deep(4)), text_of(deep(12))
    assert len(few.splitlines()) == len(many.splitlines())
    each = report.rows[0]["bytes"]
    assert table_in(many) == [(12, "block_*/up", 12 * each), (1, "out", report.rows[-1]["bytes"])]
    assert "12 LayerNormalization: normalization runs in float" in many


def test_a_layer_that_differs_is_not_hidden_in_its_group():
    text, _ = text_of(deep(4), overrides={"block_1/up": lp.Precision(4), "block_2/up": None})
    assert [line[:2] for line in table_in(text)] == [
        (2, "block_*/up"),
        (1, "out"),
        (1, "block_1/up"),
    ]
    assert text.index("In float, and why") < text.index("block_2/up: left in float: overridden")


def test_automatic_names_are_grouped_with_the_first_which_has_no_number():
    names = ["dense", "dense_1", "dense_2", "block1a_conv", "block2b_conv"]
    text, _ = text_of(keras.Sequential([keras.Input((4,)), *(L.Dense(4, name=n) for n in names)]))
    assert [line[:2] for line in table_in(text)] == [(3, "dense*"), (2, "block*_conv")]


def test_long_names_fit_and_every_layer_gives_them_whole():
    name = "a_very_long_name" * 8
    model = lp.quantize_model(
        deep(2, name), PAPER, overrides={f"{name}_0/up": None}, engine="simulated"
    )
    short, full = (lp.summary(model, None, every_layer=each) for each in (False, True))
    assert max(map(len, str(short).splitlines())) <= 100
    assert short.rows == full.rows
    assert all(row["layer"] in str(full) and row["note"] in str(full) for row in full.rows)


def test_it_leads_with_the_bytes_beside_those_of_the_float_model():
    model = mlp(8, 3)
    text, report = text_of(model)
    size, stored = 4 * model.count_params(), report.stored_bytes
    assert text.startswith(f"Stored: {stored} bytes, {stored / size:.2f} of float32's {size}\n")
    assert "simulated" not in text
    assert "the simulated engine stores float32" in str(
        lp.summary(lp.quantize_model(model, PAPER, engine="simulated"), None)
    )


@pytest.mark.native
def test_the_integer_share_comes_second():
    text, _ = text_of(mlp(8, 3), overrides={"head": None})
    assert text.splitlines()[1].startswith(f"Integer: {6 * 8 / (6 * 8 + 8 * 3):.1%} of the")


@pytest.mark.native
@pytest.mark.parametrize("bits", [8, 16])
def test_attention_is_called_native_only_where_the_share_says_so(bits):
    x = keras.Input((5, 8))
    model = keras.Model(x, L.MultiHeadAttention(2, 4)(x, x))
    converted = lp.quantize_model(model, lp.Precision.with_outliers(bits), engine="integer")
    report = lp.summary(converted, None)
    row, is_integer = report.rows[0], "Integer: 100.0%" in str(report)
    assert row["kernel"].startswith("native") == (not row["note"]) == is_integer == (bits == 8)


def test_a_layer_without_a_kernel_runs_in_float32_beside_outliers_too():
    _, report = text_of(keras.Sequential([keras.Input((4, 2)), L.Conv1D(2, 2, padding="causal")]))
    assert report.rows[0]["kernel"] == "float32"


def test_each_widened_layer_has_its_measured_change():
    def entry(name, figure):
        row = {"layer": name, "type": "Dense", "engine": "-", "bytes": 4}
        return overview.Entry(row, [overview.Note(f"it changed the outputs by {figure}", False)], 4)

    text = "\n".join(overview.grouped([entry("a_1", "12.5%"), entry("a_2", "4.1%")]))
    assert "a_1: it changed the outputs by 12.5%\n  a_2: it changed the outputs by 4.1%\n" in text


def test_a_share_just_short_of_all_is_not_shown_as_all():
    shown = [list(overview.totals(1, 1, share, ""))[1].split()[1] for share in (0.99999, 1.0)]
    assert shown == ["99.9%", "100.0%"]


def test_names_stay_as_they_are_written():
    names = ["a*", "a1", "[bold]b", "c  d", "$e$"]
    model = keras.Sequential([keras.Input((4,)), *(L.Dense(4, name=name) for name in names)])
    for overrides in ({}, {L.Dense: lp.Precision(8, None, 8)}, {"c  d": None}):
        text, _ = text_of(model, overrides=overrides)
        assert [name for name in names if name not in text] == []
