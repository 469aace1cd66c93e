"""Files with int8 or uint8 inputs and outputs."""

import keras
import numpy as np
import pytest
from keras import layers as L
from litert_files import PER_CHANNEL, holds, interpreters, no_warning, ops, trained
from support import PAPER, integers, mlp, normal

import tf_lowprec as lp


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def export(model, x, path, input_type="int8", output_type="int8"):
    model = lp.quantize_model(model, PER_CHANNEL, classifier=None, engine="simulated")
    types = {"input_type": input_type, "output_type": output_type}
    with no_warning():
        lp.export_litert(model, path, calibration_inputs=x, **types)
    return model


def worst_error(path, model, x):
    """Of any output in either interpreter, with the scales and zero points that the file has."""
    errors, wanted = [], keras.tree.flatten(lp.dequantize_model(model)(x))
    for interpreter in interpreters(path):
        inputs = list(zip(interpreter.get_input_details(), keras.tree.flatten(x), strict=True))
        for given, values in inputs:
            interpreter.resize_tensor_input(given["index"], values.shape)
        interpreter.allocate_tensors()
        for given, values in inputs:
            if (scale := given["quantization"][0]) > 0:
                limits = np.iinfo(given["dtype"])
                values = np.rint(values / scale + given["quantization"][1])
                values = values.clip(limits.min, limits.max).astype(given["dtype"])
            interpreter.set_tensor(given["index"], values)
        interpreter.invoke()
        for output, y in zip(interpreter.get_output_details(), wanted, strict=True):
            scale, zero = output["quantization"]
            got = (np.float32(interpreter.get_tensor(output["index"])) - zero) * (scale or 1)
            errors.append(np.linalg.norm(got - y) / np.linalg.norm(y))
    return max(errors)


def dtypes(path):
    """Those of the inputs, those of the outputs, and the number of float tensors."""
    file = interpreters(path)[1]
    sides = file.get_input_details(), file.get_output_details(), file.get_tensor_details()
    inputs, outputs, every = ([tensor["dtype"].__name__ for tensor in side] for side in sides)
    return inputs, outputs, every.count("float32")


@pytest.mark.parametrize(
    "given, wanted",
    [("int8", "int8"), ("uint8", "uint8"), ("uint8", "float32"), slow("float32", "int8")],
)
def test_inputs_and_outputs_have_the_types(given, wanted, tmp_path):
    layers = [L.Conv2D(8, 3), L.BatchNormalization(), L.ReLU(), L.MaxPool2D(), L.Flatten()]
    model = keras.Sequential([keras.Input((6, 6, 2)), *layers, L.Dense(3, "softmax", name="head")])
    x, path = 0.5 + normal(32, 6, 6, 2), tmp_path / "a.tflite"
    model = export(model, x, path, given, wanted)
    assert dtypes(path) == ([given], [wanted], [given, wanted].count("float32"))
    assert worst_error(path, model, x) < 0.03
    assert holds(path, trained(model, tmp_path)["head/kernel/mantissa"].T)
    conversions = [name for name, _ in ops(path) if "QUANTIZE" in name]
    assert len(conversions) == 2 - [given, wanted].count("int8")


@pytest.mark.parametrize("dtype", ["int8", slow("uint8")])
def test_ids_stay_ids_and_each_tensor_has_its_own_scale(dtype, tmp_path):
    ids, extra = keras.Input((3,), dtype="int32", name="ids"), keras.Input((4,), name="extra")
    rows = L.Flatten()(L.Embedding(9, 4, embeddings_initializer="he_normal")(ids))
    h = L.Dense(8, name="middle")(L.Concatenate()([rows, extra]))
    model = keras.Model([ids, extra], [h, 50 * L.Dense(2)(h) + L.Dense(2)(extra)])
    x, path = [integers(9, 32, 3), normal(32, 4)], tmp_path / "a.tflite"
    model = export(model, x, path, dtype, dtype)
    assert dtypes(path) == (["int32", dtype], [dtype] * 2, 0)
    assert worst_error(path, model, x) < 0.04


@pytest.mark.parametrize("dtype", ["uint8", slow("float32")])
def test_pixels_go_in_as_they_are(dtype, tmp_path):
    layers = [L.Rescaling(1 / 127.5, -1), L.Conv2D(4, 3, padding="same")]
    model = keras.Sequential([keras.Input((4, 4, 3), dtype=dtype), *layers])
    x, path = integers(256, 32, 4, 4, 3).astype(dtype), tmp_path / "a.tflite"
    model = export(model, x, path, "uint8", "uint8")
    assert dtypes(path) == (["uint8"], ["uint8"], 0) and worst_error(path, model, x) < 0.03
    assert interpreters(path)[0].get_input_details()[0]["quantization"] == (1, 0)


def volume():
    layers = [keras.Input((3, 3, 3, 2)), L.Conv3D(4, 2, name="volume")]
    return layers, normal(8, 3, 3, 3, 2), r"needs float32.*'volume' \(CONV_3D\)"


def raw_features():
    spread = np.float32([0.01, 0.2, 1, 3, 150, 5])
    front = L.Normalization(mean=spread, variance=spread**2, name="front")
    return [keras.Input((6,)), front, L.Dense(3)], spread * normal(64, 6), "'front'.*lose too much"


def boxes_and_scores():
    tail = L.Rescaling([640.0, 640.0, 1.0], name="tail")
    return [keras.Input((6,)), L.Dense(3, "sigmoid"), tail], normal(64, 6), r"\(MUL\).*lose too"


@pytest.mark.parametrize("case", [volume, raw_features, slow(boxes_and_scores)])
def test_an_op_in_the_way_is_named(case, tmp_path):
    layers, x, message = case()
    with pytest.raises(ValueError, match=message):
        export(keras.Sequential(layers), x, tmp_path / "a.tflite")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    "case, types", [(raw_features, ("float32", "int8")), (boxes_and_scores, ("int8", "float32"))]
)
def test_a_float_end_keeps_its_float_ops(case, types, tmp_path):
    layers, x, _ = case()
    model = export(keras.Sequential(layers), x, path := tmp_path / "a.tflite", *types)
    assert dtypes(path)[:2] == ([types[0]], [types[1]]) and ("MUL", "float32") in ops(path)
    assert worst_error(path, model, x) < 0.03


def test_bad_types_are_refused(tmp_path):
    model = lp.quantize_model(mlp(2), PAPER, engine="simulated")
    for options, message in [
        ({"input_type": "int8"}, "`input_type='int8'` needs `calibration_inputs`"),
        ({"output_type": "int16", "calibration_inputs": normal(8, 6)}, "`output_type` must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            lp.export_litert(model, tmp_path / "a.tflite", **options)
    assert not list(tmp_path.iterdir())
