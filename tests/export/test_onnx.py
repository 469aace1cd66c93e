"""`model.export(path, format="onnx")`, as ONNX Runtime runs it."""

import keras
import onnx
import onnxruntime
import pytest
import tensorflow as tf
import zoo
from keras import layers as L
from support import PAPER, assert_close, assert_same, mlp, normal

import tf_lowprec as lp
from tf_lowprec.export import onnx as exporter


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def answers(path, x):
    session = onnxruntime.InferenceSession(path)
    names = [given.name for given in session.get_inputs()]
    return session.run(None, dict(zip(names, keras.tree.flatten(x), strict=True)))


@pytest.mark.parametrize(
    "engine, precision",
    [
        ("simulated", lp.Precision()),
        ("integer", lp.Precision.with_outliers()),
        slow("simulated", lp.Precision(lp.Microscaling("fp4_e2m1"))),
    ],
    ids=["tensor", "outliers", "mx"],
)
def test_a_weight_takes_a_byte_and_the_answers_are_the_float_ones(engine, precision, tmp_path):
    layers = [L.Conv2D(16, 3), L.BatchNormalization(), L.DepthwiseConv2D(2), L.Flatten()]
    model = keras.Sequential([keras.Input((7, 7, 3)), *layers, L.Dense(700, "gelu"), L.Dense(3)])
    model, x = lp.quantize_model(model, precision, engine=engine), normal(5, 7, 7, 3)
    model.export(path := tmp_path / "m.onnx", format="onnx", verbose=False)
    onnx.checker.check_model(path, full_check=True)
    assert_close(answers(path, x), lp.dequantize_model(model)(x), 1e-5)
    assert path.stat().st_size < 1.2 * model.count_params()


def test_the_file_holds_the_trained_mantissas_and_the_runtime_decodes_them_once(tmp_path):
    model = lp.quantize_model(mlp(8, 3), PAPER, engine="integer")
    model.export(path := tmp_path / "m.onnx", "onnx", False)
    stored = {x.name: onnx.numpy_helper.to_array(x) for x in onnx.load(path).graph.initializer}
    assert_same(stored["head/kernel/mantissa"], model.trainable_weights[2].mantissa.numpy())
    options = onnxruntime.SessionOptions()
    options.optimized_model_filepath = str(tmp_path / "loaded.onnx")
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    onnxruntime.InferenceSession(path, options)
    assert not {"Cast", "Mul"} & {n.op_type for n in onnx.load(tmp_path / "loaded.onnx").graph.node}


@pytest.mark.slow
@pytest.mark.parametrize("kind", sorted(zoo.MODELS))
def test_every_kind_of_model(kind, tmp_path):
    model, x = zoo.MODELS[kind]()
    model = lp.quantize_model(model, PAPER, engine="integer")
    model.export(path := tmp_path / "m.onnx", format="onnx", verbose=False)
    assert_close(answers(path, x), lp.dequantize_model(model)(x), 1e-5)


def test_a_tensor_that_a_layer_keeps_is_no_input(tmp_path):
    model, x = zoo.with_fixed_positions()
    model = lp.quantize_model(model, PAPER, classifier=None, engine="simulated")
    model.export(path := tmp_path / "m.onnx", format="onnx", verbose=False)
    assert_close(answers(path, x), lp.dequantize_model(model)(x), 1e-5)


def test_a_plain_model_around_converted_parts_gives_the_same_kind_of_file(engine, tmp_path):
    inner = keras.Sequential([keras.Input((8,)), L.Dense(8), L.ReLU(), L.Dense(3)])
    parts = [
        lp.QuantizeWrapper(L.Dense(8), PAPER, engine=engine),
        lp.quantize_model(inner, PAPER, engine=engine),
    ]
    model, x = keras.Sequential([keras.Input((6,)), *parts]), normal(4, 6)
    before = model(x)
    model.export(path := str(tmp_path / "m.onnx"), format="onnx", verbose=False)
    assert_close(answers(path, x), lp.dequantize_model(model)(x), 1e-5)
    assert_same(tf.function(model)(x), before)
    assert sum(x.data_type == x.INT8 for x in onnx.load(path).graph.initializer) == 3


def test_names_their_order_and_the_arguments_of_keras(tmp_path, capsys):
    inputs = [keras.Input((2,), name=name) for name in ("z-first", "A")]
    h = L.Concatenate()(inputs)
    model = keras.Model(inputs, [L.Dense(n, name=name)(h) for n, name in [(3, "y-1"), (2, "b")]])
    model, x = (
        lp.quantize_model(model, PAPER, engine="simulated"),
        [normal(4, 2), normal(4, 2, seed=1)],
    )
    specs = [keras.InputSpec("float32", (4, 2), name="z-first"), tf.TensorSpec((4, 2), name="A")]
    model.export(path := tmp_path / "m.onnx", "onnx", input_signature=[specs], opset_version=17)
    session = onnxruntime.InferenceSession(path)
    found = [(side.name, side.shape) for side in session.get_inputs() + session.get_outputs()]
    assert found == [("z-first", [4, 2]), ("A", [4, 2]), ("y-1", [4, 3]), ("b", [4, 2])]
    assert onnx.load(path).opset_import[0].version == 17 and str(path) in capsys.readouterr().out
    assert_close(answers(path, x), lp.dequantize_model(model)(x), 1e-5)


def test_what_cannot_be_exported_is_refused_and_nothing_is_lost(tmp_path, monkeypatch):
    def refused(message, *layers):
        model = lp.quantize_model(
            keras.Sequential([keras.Input(batch_shape=(1, 2, 3)), *layers]),
            PAPER,
            engine="simulated",
        )
        with pytest.raises(ValueError, match=message):
            model.export(path, format="onnx")
        assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"earlier"

    (path := tmp_path / "m.onnx").write_bytes(b"earlier")
    refused("not published.*BesselI0e", L.Dense(2), L.Lambda(tf.math.bessel_i0e))
    refused("'memory' is stateful", L.GRU(2, stateful=True, name="memory"))
    monkeypatch.setattr(exporter, "power_of_two", lambda e: 3.0 ** tf.cast(e, tf.float32))
    refused("relative error", L.Dense(2))
    monkeypatch.setattr(exporter, "_MOST_BYTES", 8)
    refused("take 8 bytes.*limit.*2 GB", L.Dense(2))
