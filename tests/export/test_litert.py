import re

import keras
import numpy as np
import pytest
import tensorflow as tf
import zoo
from ai_edge_litert.interpreter import Interpreter
from keras import layers as L
from litert_files import (
    PER_CHANNEL,
    answers,
    both_modes,
    constants,
    error,
    holds,
    interpreters,
    no_warning,
    ops,
    trained,
)
from support import PAPER, integers, mlp, normal, uneven

import tf_lowprec as lp
from tf_lowprec.export.litert import mantissas


def convolutional():
    layers = [
        *(L.Conv2D(16, 3, name="first"), L.BatchNormalization(name="norm"), L.ReLU()),
        *(L.DepthwiseConv2D(2, name="depthwise"), L.Conv2D(16, 3, activation="relu", name="wide")),
        *(L.Flatten(), L.BatchNormalization(center=False), L.Dense(20, name="dense")),
    ]
    model = keras.Sequential([keras.Input((8, 8, 3), name="pixels"), *layers])
    for weight in model.weights:
        if weight.name != "kernel":
            weight.assign(np.random.uniform(0.5, 1.5, weight.shape))
    model.get_layer("dense").kernel.assign(0.1 * normal(144, 20) * np.geomspace(1, 4, 20))
    model.get_layer("norm").gamma.assign(np.linspace(-1, 2, 16) + 0.1)
    return model, normal(64, 8, 8, 3)


@both_modes
@pytest.mark.parametrize(
    "engine, precision",
    [("simulated", lp.Precision()), ("integer", PER_CHANNEL), ("integer", lp.Precision(4))]
    + [("integer", lp.Precision.with_outliers())],
    ids=["tensor", "channel", "4_bits", "outliers"],
)
def test_the_file_holds_the_trained_mantissas(engine, precision, calibrated, tmp_path):
    (model, x), path = convolutional(), tmp_path / "model.tflite"
    model = lp.quantize_model(model, precision, engine=engine, classifier=None)
    with no_warning():
        lp.export_litert(model, path, calibration_inputs=x if calibrated else None)
    saved = trained(model, tmp_path)
    first, depthwise, wide, dense = (
        saved[f"{name}/kernel/mantissa"] for name in ("first", "depthwise", "wide", "dense")
    )
    signs = np.sign(saved["norm/gamma/value"]).astype("int8")
    assert holds(path, np.moveaxis(first * signs, 3, 0)) and holds(path, np.moveaxis(wide, 3, 0))
    assert holds(path, depthwise.reshape(1, 2, 2, 16))
    ((values, scales),) = [pair for pair in constants(path) if pair[0].shape == (20, 144)]
    np.testing.assert_array_equal(values, dense.T)
    np.testing.assert_array_equal(values.T * scales, model.get_layer("dense").kernel.numpy())
    assert all(values.dtype == np.int8 for values, _ in constants(path))
    assert 0 < error(path, model, x) < (0.04 if calibrated else 0.02)
    in_float = [name for name, dtype in ops(path) if dtype == "float32"]
    assert in_float == ["DEQUANTIZE"] if calibrated else "FULLY_CONNECTED" in in_float


@pytest.mark.parametrize("precision", [lp.Precision(), PER_CHANNEL], ids=["tensor", "channel"])
def test_a_dynamic_file_rounds_as_training_did_up_to_the_first_depthwise_layer(precision, tmp_path):
    layers = [L.Conv2D(4, 1, use_bias=False), L.ReLU(6.0), L.DepthwiseConv2D(3, use_bias=False)]
    model = keras.Sequential([keras.Input((5, 5, 3)), *layers])
    model = lp.quantize_model(model, precision, classifier=None, engine="simulated")
    lp.export_litert(model, path := tmp_path / "model.tflite")
    x = (
        normal(5, 5, 5, 3).clip(-1, 1)
        * np.float32([1, 1e-3, 4, 8 - 2**-21, 0])[:, None, None, None]
    )
    wanted = np.concatenate([model(sample[None]) for sample in x])
    assert not np.allclose(lp.dequantize_model(model)(x), wanted, atol=1e-3)
    for interpreter in interpreters(path):
        run = interpreter.get_signature_runner()
        (got,) = run(**dict.fromkeys(run.get_input_details(), x)).values()
        np.testing.assert_array_equal(got, wanted)


def test_a_bias_is_not_taken_for_a_kernel_of_its_size(tmp_path):
    layers = [L.Normalization(mean=5.0, variance=4.0), L.Dense(32, "relu"), L.Dense(1)]
    model = lp.quantize_model(
        keras.Sequential([keras.Input((32,)), *layers, L.Rescaling(1, 20)]),
        PAPER,
        engine="simulated",
    )
    x, path = 5 + 2 * normal(64, 32), tmp_path / "model.tflite"
    lp.export_litert(model, path, calibration_inputs=x)
    for (got,) in map(dict.values, answers(path, x)):
        assert np.linalg.norm(got - model(x)) < 0.1 * np.linalg.norm(model(x) - 20)


def test_a_constant_with_the_values_of_a_kernel_stays_a_constant(tmp_path):
    x, dense = keras.Input((4, 4)), L.Dense(4, use_bias=False, name="dense")
    kernel = np.float32(integers(100, 4, 4) - 50) / 64
    model = keras.Model(x, dense(keras.ops.tanh(x + kernel)))
    dense.kernel.assign(kernel)
    model, path = (
        lp.quantize_model(model, PAPER, classifier=None, engine="simulated"),
        tmp_path / "model.tflite",
    )
    lp.export_litert(model, path)
    stored = {values.dtype.name: values for values, _ in constants(path)}
    np.testing.assert_array_equal(stored["float32"].reshape(4, 4), kernel)
    np.testing.assert_array_equal(stored["int8"].T, 128 * kernel)


@pytest.mark.parametrize("join", [keras.ops.add, keras.ops.multiply])
def test_a_constant_near_a_kernel_keeps_its_values_in_an_integer_file(join, tmp_path):
    x, dense = keras.Input((4, 4)), L.Dense(4, use_bias=False, name="dense")
    kernel = np.float32(integers(100, 4, 4) - 50) / 64
    model = keras.Model(x, join(dense(x), 3 * kernel.T + 0.1))
    dense.kernel.assign(kernel)
    model, x = (
        lp.quantize_model(model, PAPER, classifier=None, engine="simulated"),
        normal(64, 4, 4),
    )
    with no_warning():
        lp.export_litert(model, path := tmp_path / "model.tflite", calibration_inputs=x)
    assert holds(path, trained(model, tmp_path)["dense/kernel/mantissa"].T)
    assert error(path, model, x) < 0.05


@pytest.mark.slow
def test_each_constant_is_compared_with_one_weight(tmp_path, monkeypatch):
    compared, find = [], mantissas.find

    def counting(values, weights, axis):
        compared.append([weight.entry.name for weight in weights])
        return find(values, weights, axis)

    monkeypatch.setattr(mantissas, "find", counting)
    h = x = keras.Input((8,))
    for i in range(12):
        h += L.Dense(8, "relu", name=f"dense{i}")(h)
    lp.export_litert(
        lp.quantize_model(keras.Model(x, h), PAPER, engine="simulated"), tmp_path / "model.tflite"
    )
    assert compared == [[f"dense{i}/kernel"] for i in range(12)]


@pytest.mark.slow
def test_layers_with_opposite_kernels_are_told_apart(tmp_path):
    x, first, second = keras.Input((3, 1)), L.Dense(1), L.Dense(1, "relu", use_bias=False)
    model = keras.Model(x, L.Dense(2)(second(h := first(x)) + h))
    second.kernel.assign(-first.kernel)
    with no_warning():
        lp.export_litert(
            lp.quantize_model(model, PAPER, engine="simulated"), tmp_path / "model.tflite"
        )


@pytest.mark.slow
@both_modes
def test_a_table_of_one_column_with_an_exponent_for_each_row(calibrated, tmp_path):
    model = keras.Sequential([keras.Input((3,), dtype="int32"), L.Embedding(9, 1, name="table")])
    model.layers[0].embeddings.assign(np.geomspace(0.1, 3, 9)[:, None])
    model, x = lp.quantize_model(model, PER_CHANNEL, engine="simulated"), integers(9, 32, 3)
    path = tmp_path / "a.tflite"
    with no_warning():
        lp.export_litert(model, path, calibration_inputs=x if calibrated else None)
    assert holds(path, trained(model, tmp_path)["table/embeddings/mantissa"])
    assert error(path, model, x) < 0.02


def test_the_rows_that_a_fixed_length_takes_of_a_table_of_positions(tmp_path):
    class Positions(L.Layer):
        def build(self, shape):
            self.table = self.add_weight((32, shape[-1]), name="table")

        def call(self, x):
            return x + self.table[2 : 2 + x.shape[1]]

    model = keras.Sequential([keras.Input((5, 8)), Positions(name="positions")])
    model.layers[0].table.assign(uneven(32, 8))
    model, path = (
        lp.quantize_model(model, PER_CHANNEL, engine="simulated"),
        tmp_path / "model.tflite",
    )
    with no_warning():
        lp.export_litert(model, path)
    ((values, _),) = constants(path)
    wanted = trained(model, tmp_path)["positions/table/mantissa"][2:7]
    np.testing.assert_array_equal(values.reshape(5, 8), wanted)
    assert error(path, model, normal(3, 5, 8)) < 1e-6


def test_a_table_that_is_looked_up_by_ids_which_a_layer_keeps(tmp_path):
    model, x = zoo.with_fixed_positions()
    model, path = (
        lp.quantize_model(model, PER_CHANNEL, classifier=None, engine="simulated"),
        tmp_path / "model.tflite",
    )
    with no_warning():
        lp.export_litert(model, path)
    (table,) = [v for k, v in trained(model, tmp_path).items() if k.endswith("embeddings/mantissa")]
    assert holds(path, table[None])
    assert error(path, model, x) < 1e-5


class TiedHead(L.Layer):
    def __init__(self, table):
        super().__init__()
        self.table = table

    def call(self, x):
        return keras.ops.matmul(x, keras.ops.transpose(self.table.embeddings))


@pytest.mark.slow
@both_modes
@pytest.mark.parametrize("precision", [lp.Precision(), PER_CHANNEL], ids=["tensor", "channel"])
def test_a_transformer_with_masks_and_a_tied_table(precision, calibrated, tmp_path):
    ids, table = keras.Input((6,), dtype="int32", name="ids"), L.Embedding(50, 32, name="table")
    h = table(ids)
    table.embeddings.assign(normal(50, 32) * np.geomspace(0.3, 1.5, 50)[:, None])
    h += L.MultiHeadAttention(2, 16, name="attention")(h, h, use_causal_mask=True)
    y = TiedHead(table)(L.LayerNormalization()(h))
    model = lp.quantize_model(keras.Model(ids, y), precision, classifier=None, engine="simulated")
    x, path = integers(50, 64, 6), tmp_path / "model.tflite"
    with no_warning():
        lp.export_litert(model, path, calibration_inputs=x if calibrated else None)
    saved = trained(model, tmp_path)
    assert holds(path, saved["table/embeddings/mantissa"])
    assert path.read_bytes().count(saved["table/embeddings/mantissa"].tobytes()) == 1
    assert holds(path, saved["attention/query/kernel/mantissa"].reshape(32, 32).T)
    assert error(path, model, x) < (0.06 if calibrated else 0.02)


@both_modes
def test_wide_weights_stay_exact_or_are_named(calibrated, tmp_path):
    model, x, path = mlp(8, 200), normal(64, 6), tmp_path / "model.tflite"
    model.get_layer("head").kernel.assign(uneven(8, 200))
    model = lp.quantize_model(model, PER_CHANNEL, engine="integer")
    head = trained(model, tmp_path)["head/kernel/mantissa"]
    assert head.dtype == np.int16
    if calibrated:
        with pytest.warns(UserWarning, match="'head/kernel', because they have 16 bits.*8 bits"):
            lp.export_litert(model, path, calibration_inputs=x, tolerance=1)  # Uneven channels.
        assert error(path, model, x) < 0.1
    else:
        with no_warning():
            lp.export_litert(model, path)
        assert holds(path, head.T) and error(path, model, x) < 1e-5


def test_float_weights_are_named(tmp_path):
    overrides, path = {"head": lp.Precision(lp.FloatingPoint(5, 2))}, tmp_path / "model.tflite"
    model = lp.quantize_model(
        mlp(8, 3), PAPER, overrides=overrides, classifier=None, engine="simulated"
    )
    with pytest.warns(UserWarning, match="of 'head/kernel', because .*has no type.*float32"):
        lp.export_litert(model, path)
    assert error(path, model, normal(4, 6)) < 1e-5


def test_exponents_along_the_summed_axis_are_decoded_or_named(tmp_path):
    model, x, path = mlp(40, inputs=40), normal(32, 40), tmp_path / "model.tflite"
    model.get_layer("head").kernel.assign(uneven(40, 40))
    model = lp.quantize_model(
        model, lp.Precision(lp.DynamicFixedPoint(8, per="row")), engine="simulated"
    )
    lp.export_litert(model, path)
    assert holds(path, trained(model, tmp_path)["head/kernel/mantissa"].T)
    assert error(path, model, x) < 1e-5
    with pytest.warns(UserWarning, match="of 'head/kernel', because .*one exponent.*anew"):
        lp.export_litert(model, path, calibration_inputs=x, tolerance=0.4, overwrite=True)


@both_modes
@pytest.mark.parametrize("shape", [(3, 1), (3, 1, 1), (3, 1, 1, 1)], ids=str)
def test_a_constant_is_added_along_the_first_axis_of_a_sample(shape, calibrated, tmp_path):
    x = keras.Input((*shape[:-1], 4))
    h = L.Dense(4)(x) + np.float32([1, -2, 3]).reshape(1, *shape)
    model, x = (
        lp.quantize_model(keras.Model(x, h), PAPER, classifier=None, engine="simulated"),
        normal(32, *x.shape[1:]),
    )
    with no_warning():
        path = tmp_path / "model.tflite"
        lp.export_litert(model, path, calibration_inputs=x if calibrated else None)
    assert error(path, model, x) < (0.03 if calibrated else 1e-5)


def test_a_layer_without_an_integer_kernel_is_named(tmp_path):
    model = keras.Sequential([keras.Input((3, 3, 3, 2)), L.Conv3D(4, 2, name="volume")])
    model, x, path = (
        lp.quantize_model(model, PAPER, engine="simulated"),
        normal(8, 3, 3, 3, 2),
        tmp_path / "model.tflite",
    )
    with pytest.warns(UserWarning, match=r"'volume' \(CONV_3D\)"):
        lp.export_litert(model, path, calibration_inputs=x)
    assert holds(path, trained(model, tmp_path)["volume/kernel/mantissa"])


@pytest.mark.slow
@both_modes
def test_a_file_far_from_the_model_needs_the_tolerance_that_its_refusal_names(calibrated, tmp_path):
    # The first feature counts for nothing, but it sets the scale that the others are rounded with.
    layers = [L.Dense(64, "relu"), L.Dense(64)]
    model = keras.Sequential([keras.Input((64,)), *layers])
    layers[0].kernel.assign(np.diag([1000] + [1] * 63))
    layers[1].kernel.assign(normal(64, 64) * np.float32([[0]] + [[1]] * 63))
    model = lp.quantize_model(model, PER_CHANNEL, engine="integer", classifier=None)
    x, path = normal(32, 64), tmp_path / "a.tflite"
    path.write_bytes(b"earlier")
    options = {"calibration_inputs": x if calibrated else None, "overwrite": True}
    inputs = "calibration samples" if calibrated else "made-up sample"
    with pytest.raises(ValueError, match=f"not published.*{inputs}.*differ from the") as refusal:
        lp.export_litert(model, path, **options)
    pattern = r"by ([\d.]+)%.*pass `tolerance=([\d.]+)`"
    percent, enough = map(float, re.search(pattern, str(refusal.value)).groups())
    with pytest.raises(ValueError, match="not published"):
        lp.export_litert(model, path, tolerance=enough - 0.02, **options)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"earlier"
    with no_warning():
        lp.export_litert(model, path, tolerance=enough, **options)
    assert error(path, model, x) > 0.2
    if calibrated:
        assert percent / 100 == pytest.approx(error(path, model, x), abs=0.02)


def test_a_tolerance_may_be_narrower_and_must_be_a_positive_number(tmp_path):
    model, path = lp.quantize_model(mlp(8, 3), PER_CHANNEL, engine="integer"), tmp_path / "a.tflite"
    for tolerance in (0, -1, np.nan, None, True, "0.5", [0.5]):
        with pytest.raises(ValueError, match="`tolerance` must be a number above 0"):
            lp.export_litert(model, path, tolerance=tolerance)
    with pytest.raises(ValueError, match="tolerance of 1e-06"):
        lp.export_litert(model, path, calibration_inputs=normal(32, 6), tolerance=1e-6)
    assert not list(tmp_path.iterdir())


def test_names_and_their_order_are_kept(tmp_path):
    inputs = [keras.Input((2,), name=name) for name in ("z-first", "A")]
    h = L.Concatenate()(inputs)
    model = keras.Model(inputs, [L.Dense(n, name=name)(h) for n, name in [(3, "y-1"), (2, "b")]])
    model, x = (
        lp.quantize_model(model, PAPER, engine="simulated"),
        (normal(20, 2), normal(20, 2, seed=1)),
    )
    batches = tf.data.Dataset.from_tensor_slices((x, np.arange(20))).batch(8)
    lp.export_litert(model, tmp_path / "model.tflite", calibration_inputs=batches)
    interpreter = Interpreter(str(tmp_path / "model.tflite"))
    assert [t["name"] for t in interpreter.get_input_details()] == ["z-first", "A"]
    assert [t["name"] for t in interpreter.get_output_details()] == ["y-1", "b"]
    got = interpreter.get_signature_runner("serving_default")(**{"z-first": x[0], "A": x[1]})
    for name, wanted in zip(("y-1", "b"), model(list(x)), strict=True):
        np.testing.assert_allclose(got[name], wanted, atol=0.08)


@pytest.mark.slow
@both_modes
def test_recurrent_layers_of_a_fixed_length_take_any_batch(calibrated, tmp_path):
    layers = [L.LSTM(16, return_sequences=True), L.GRU(8, reset_after=False), L.Dense(3)]
    model = lp.quantize_model(
        keras.Sequential([keras.Input((4, 20)), *layers]), PER_CHANNEL, engine="simulated"
    )
    x, path = normal(32, 4, 20), tmp_path / "model.tflite"
    with no_warning():
        lp.export_litert(model, path, calibration_inputs=x if calibrated else None)
    assert error(path, model, x) < 0.06 and not model.layers[0].unroll


@pytest.mark.slow
def test_a_loop_takes_one_sample_at_a_time(tmp_path):
    model = lp.quantize_model(
        keras.Sequential([keras.Input((None, 4)), L.GRU(8, name="gru")]), PAPER, engine="simulated"
    )
    with pytest.warns(UserWarning, match="one sample at a time.*'gru'"):
        lp.export_litert(model, tmp_path / "a.tflite")
    assert error(tmp_path / "a.tflite", model, normal(1, 7, 4)) < 1e-5
    with pytest.raises(ValueError, match="cannot calibrate the loop of 'gru'"):
        lp.export_litert(model, tmp_path / "b.tflite", calibration_inputs=normal(4, 7, 4))


@pytest.mark.slow
@both_modes
@pytest.mark.parametrize("kind", sorted(set(zoo.MODELS) - {"recurrent"}))
def test_every_kind_of_model(kind, calibrated, tmp_path):
    (model, x), path = zoo.MODELS[kind](), tmp_path / "model.tflite"
    model = lp.quantize_model(model, PAPER, engine="integer", classifier=None)
    lp.export_litert(model, path, calibration_inputs=x if calibrated else None)
    assert error(path, model, x) < (0.1 if calibrated else 0.02)
    stored = [np.sort(np.abs(values).ravel()) for values, _ in constants(path)]
    for name, values in trained(model, tmp_path).items():
        if name.endswith("/mantissa") and values.ndim > 1 and "bias" not in name:
            assert any(np.array_equal(s, np.sort(np.abs(values).ravel())) for s in stored), name


def test_bad_input_is_refused_and_nothing_is_lost(tmp_path):
    model, path = lp.quantize_model(mlp(2), PAPER, engine="simulated"), tmp_path / "model.tflite"
    path.write_bytes(b"earlier")
    odd = keras.Sequential([keras.Input((6,)), model, L.Lambda(tf.math.bessel_i0e, name="odd")])
    for subject, inputs, message in [
        (mlp(2), None, "no quantized weights"),
        (model, normal(2, 5), "`calibration_inputs` for 'x' has shape"),
        (model, normal(0, 6), "holds no samples"),
        (model, iter([]), "holds no samples"),
        (model, np.full((2, 6), np.nan), "holds NaN"),
        (odd, None, "odd.*BesselI0e, which is no built-in op"),
    ]:
        with pytest.raises(ValueError, match=message):
            lp.export_litert(subject, path, calibration_inputs=inputs, overwrite=True)
    with pytest.raises(FileExistsError):
        lp.export_litert(model, path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"earlier"
