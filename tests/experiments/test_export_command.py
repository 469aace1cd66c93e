import re

import keras
import numpy as np
import pytest
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter
from support import PAPER

import tf_lowprec as lp


@pytest.fixture
def saved(tmp_path):
    keras.utils.set_random_seed(0)
    inputs = keras.Input((5,), name="features")
    model = lp.quantize_model(
        keras.Model(inputs, keras.layers.Dense(3)(inputs)), PAPER, engine="simulated"
    )
    model.save(tmp_path / "model.keras")
    return tmp_path / "model.keras", lp.dequantize_model(model).get_weights()


def test_the_export_computes_the_layer_and_is_not_overwritten(command, refused, saved, tmp_path):
    (source, (kernel, bias)), target = saved, tmp_path / "serving" / "1"
    x = np.random.default_rng(0).normal(size=(4, 5)).astype(np.float32)
    np.savez(tmp_path / "inputs.npz", features=x)
    assert command("export", source, target, "--example_inputs", tmp_path / "inputs.npz")[0] == 0
    files = [path for path in target.rglob("*") if path.is_file()]
    assert not any(x[0].tobytes() in path.read_bytes() for path in files)
    loaded = tf.saved_model.load(str(target))
    (served,) = loaded.signatures["serving_default"](features=tf.constant(x)).values()
    np.testing.assert_allclose(served, x @ kernel + bias, atol=1e-6)

    assert "--overwrite" in refused("export", source, target)
    assert command("export", source, target, "--overwrite", "--activations", "dynamic")[0] == 0
    loaded = tf.saved_model.load(str(target))
    (rounded,) = loaded.signatures["serving_default"](features=tf.constant(x)).values()
    assert 0 < np.abs(rounded - served).max() < 0.1


def test_a_truncated_model_is_refused(refused, saved, tmp_path):
    saved[0].write_bytes(saved[0].read_bytes()[:300])
    assert "truncated" in refused("export", saved[0], tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_code_inside_a_model_file_is_not_run(refused, tmp_path):
    model = keras.Sequential([keras.Input((2,)), keras.layers.Lambda(lambda x: x + 1)])
    model.save(tmp_path / "lambda.keras")
    assert "load it in Python" in refused("export", tmp_path / "lambda.keras", tmp_path / "out")


def test_pickled_example_inputs_are_refused(refused, saved, tmp_path):
    np.save(tmp_path / "x.npy", np.array([{}], dtype=object))
    arguments = ("export", saved[0], tmp_path / "out", "--example_inputs", tmp_path / "x.npy")
    assert "pickled" in refused(*arguments)


def test_a_tflite_path_gives_a_litert_file(command, refused, saved, tmp_path):
    (source, (kernel, bias)), target = saved, tmp_path / "model.tflite"
    x = np.random.default_rng(0).normal(size=(32, 5)).astype(np.float32)
    np.save(tmp_path / "x.npy", x)
    calibration = ("--calibration_inputs", tmp_path / "x.npy")
    assert command("export", source, target, *calibration)[0] == 0
    (answer,) = Interpreter(str(target)).get_signature_runner()(features=x).values()
    assert 1e-3 < np.abs(answer - (x @ kernel + bias)).max() < 0.06
    assert "--overwrite" in refused("export", source, target)
    assert "neither" in refused("export", source, target, "--activations", "dynamic")
    assert ".tflite" in refused("export", source, tmp_path / "1", *calibration)


def test_a_file_beyond_the_tolerance_is_refused_with_the_option_to_pass(
    command, refused, saved, tmp_path
):
    source, target = saved[0], tmp_path / "model.tflite"
    np.save(tmp_path / "x.npy", np.random.default_rng(0).normal(size=(32, 5)).astype(np.float32))
    arguments = (
        "export",
        source,
        target,
        "--calibration_inputs",
        tmp_path / "x.npy",
        "--tolerance",
    )
    enough = re.search(r"pass --tolerance (\d\.\d+)", refused(*arguments, "1e-6"))[1]
    assert all("above 0" in refused(*arguments, bad) for bad in ("0", "nan"))
    assert ".tflite" in refused("export", source, tmp_path / "1", "--tolerance", "1")
    assert not target.exists()
    assert command(*arguments, enough)[0] == 0 and target.exists()


def test_a_model_with_a_changed_weight_is_refused(refused, saved, tmp_path):
    source, (kernel, _) = saved
    source.write_bytes(source.read_bytes().replace(kernel.tobytes(), (-kernel).tobytes()))
    assert "damaged" in refused("export", source, tmp_path / "1")


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        (np.full((2, 5), "1"), "has dtype <U1, and the model takes float32"),
        (np.full((2, 5), 1j), "has dtype complex128, and the model takes float32"),
        (np.ones((0, 5)), "holds no samples"),
    ],
)
def test_example_inputs_of_no_use_are_refused(refused, saved, tmp_path, batch, message):
    np.save(path := tmp_path / "x.npy", batch)
    assert message in refused("export", saved[0], tmp_path / "1", "--example_inputs", path)
    assert not (tmp_path / "1").exists()
