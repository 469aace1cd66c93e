import keras
import pytest
import zoo
from keras import layers as L
from support import PAPER, forward_backward, mlp, normal, ops_run

import tf_lowprec as lp
from tf_lowprec.weights.integer import stored_variables


def test_summary_gives_formats_engines_bytes_and_reasons(capsys):
    layers = [
        L.Rescaling(2.0, name="scale"),
        L.Conv1D(4, 1, name="conv"),
        L.BatchNormalization(name="norm"),
        L.PReLU(shared_axes=[1], name="slopes"),
        L.Dense(4, name="kept"),
        L.Dense(100, name="head"),
    ]
    model = keras.Sequential([keras.Input((5, 2)), *layers])
    report = lp.summary(lp.quantize_model(model, PAPER, overrides={"kept": None}, engine="integer"))
    assert [(r["layer"], r["weights"], r["engine"], r["bytes"]) for r in report.rows] == [
        ("scale", "-", "-", 0),
        ("conv", "int8", "integer", 12 + 8),
        ("norm", "float32", "-", 16 * 4),
        ("slopes", "int8", "simulated", 4 * 4),
        ("kept", "float32", "-", 20 * 4),
        ("head", "int16", "integer", 500 * 2 + 8),
    ]
    reasons = ["preprocessing", "", "runs in float", "only vectors", "overridden", ""]
    for row, reason in zip(report.rows, reasons, strict=True):
        assert reason in row["note"] and bool(reason) == bool(row["note"])
    assert capsys.readouterr().out == f"{report}\n"


@pytest.mark.parametrize(
    "make, slot_bytes", [(lambda: lp.LazySGD(momentum=0.9), 1), (lp.LazyAdam, 4)]
)
def test_memory_report_by_hand_and_against_the_real_variables(engine, make, slot_bytes, backend):
    model = lp.quantize_model(mlp(20, 4), lp.Precision(4, 8, 8), engine=engine, classifier=None)
    model.compile(make(), "mse")
    table, weights = lp.memory_report(model, 10).bytes, 7 * 20 + 21 * 4
    assert {kind: row["ideal"] for kind, row in table.items() if kind != "total"} == {
        "weights": weights // 2,
        "activations": 10 * (6 + 20),
        "gradients": weights + 10 * (20 + 4),
        "optimizer state": weights * slot_bytes,
        "accumulators": weights * 2,
    }
    values = weights * (3 if slot_bytes == 1 else 4) + 10 * (6 + 20 + 20 + 4)
    assert (table["total"]["fp32"], table["total"]["int16"]) == (4 * values, 2 * values)
    inputs, flags = 10 * (6 + 20) * (1 if engine == "integer" else 4), 10 * 20
    assert table["activations"]["stored"] == inputs + (flags // 8 if backend == "native" else flags)
    model.optimizer.build(model.trainable_variables)
    real = sum(
        v.numpy().nbytes
        for v in stored_variables(model.weights) + model.optimizer.variables
        if v.ndim
    )
    assert sum(table[k]["stored"] for k in ("weights", "optimizer state", "accumulators")) == real


def test_memory_report_counts_the_longest_list_of_outliers(backend):
    source = keras.Sequential([keras.Input((64,)), keras.layers.Dense(4)])
    model = lp.quantize_model(source, lp.Precision.with_outliers(), engine="integer")
    model(keras.ops.ones((10, 64)))
    row = {"native": 64 + 2 * 8 + 4, "portable": 4 * 64}[backend]
    assert lp.memory_report(model, 10).bytes["activations"]["stored"] == 10 * row


def test_memory_report_counts_every_time_step():
    model = lp.quantize_model(
        keras.Sequential([keras.Input((None, 3)), L.LSTM(5)]), PAPER, engine="simulated"
    )
    with pytest.raises(ValueError, match="input_shape"):
        lp.memory_report(model, 2)
    report = lp.memory_report(model, 2, input_shape=(7, 3))
    assert report.bytes["activations"]["ideal"] == 2 * 7 * (3 + 5 + 5)


def test_memory_report_of_a_subclassed_float_model_with_a_stock_optimizer():
    model, _ = zoo.subclassed()
    model.compile("adam", "mse")
    table = lp.memory_report(model, 1).bytes
    assert table["optimizer state"]["stored"] == 8 * model.count_params()
    assert table["total"]["ideal"] == table["total"]["fp32"]


def test_a_native_batch_normalization_keeps_two_bytes_a_value():
    def stored(size):
        model = keras.Sequential([keras.Input((size,)), keras.layers.BatchNormalization()])
        return lp.memory_report(lp.quantize_model(model, PAPER, engine="simulated"), 3).bytes[
            "activations"
        ]["stored"]

    assert (stored(1000), stored(1024)) == (3 * 1000 * 4, 3 * 1024 * 2)


@pytest.mark.native
@pytest.mark.parametrize("axis, size", [(-1, 1), (1, 4)])
def test_a_layer_normalization_keeps_a_byte_if_it_is_fused(axis, size):
    source = keras.Sequential([keras.Input((32, 32)), L.LayerNormalization(axis)])
    model = lp.quantize_model(source, lp.Precision.with_outliers(), engine="simulated")
    assert lp.memory_report(model, 3).bytes["activations"]["stored"] == 3 * 1024 * size
    with ops_run() as ran:
        forward_backward(model, normal(3, 32, 32))
    assert ("LowprecLayerNorm" in ran) == (size == 1)
