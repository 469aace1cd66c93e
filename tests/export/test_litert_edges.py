"""Inputs and outputs whose channels differ in size, and the check before a file is published."""

import re

import keras
import numpy as np
import pytest
from keras import layers as L
from litert_files import PER_CHANNEL, answers, holds, interpreters, no_warning, ops, trained
from support import PAPER, integers, mlp, normal

import tf_lowprec as lp

MEAN, SPREAD = np.float32([0.3, 1, -2, 20, 100, 2000]), np.float32([0.01, 0.2, 1, 3, 150, 5])
BOXES = np.float32([640] * 4 + [1] * 3)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def exported(model, x, path, calibrated=True):
    """Exports without a warning, and returns the worst error of a channel over its spread."""
    model = lp.quantize_model(model, PER_CHANNEL, classifier=None, engine="simulated")
    with no_warning():
        lp.export_litert(model, path, calibration_inputs=x if calibrated else None)
    wanted = np.asarray(lp.dequantize_model(model)(x))
    squares = [np.square(y - wanted).mean(0) for got in answers(path, x) for y in got.values()]
    return model, np.max(np.sqrt(squares) / wanted.std(0))


def products(path):
    """The dtypes of the products' results."""
    return {dtype for name, dtype in ops(path) if name == "FULLY_CONNECTED" or "CONV" in name}


def normalization():
    return L.Normalization(mean=MEAN, variance=SPREAD**2)


def rescaling():
    return L.Rescaling((1 / SPREAD).tolist(), (-MEAN / SPREAD).tolist())


def batch_normalization():
    layer = L.BatchNormalization(epsilon=1e-9)
    layer.build((None, 6))
    layer.moving_mean.assign(MEAN)
    layer.moving_variance.assign(SPREAD**2)
    return layer


@pytest.mark.parametrize("front", [normalization, slow(rescaling), slow(batch_normalization)])
def test_raw_features_are_normalized_before_they_are_rounded(front, tmp_path):
    model = keras.Sequential([keras.Input((6,)), front(), *mlp(16, 3).layers])
    model, error = exported(model, MEAN + SPREAD * normal(64, 6), path := tmp_path / "a.tflite")
    assert error < 0.05 and products(path) == {"int8"}
    assert holds(path, trained(model, tmp_path)["hidden0/kernel/mantissa"].T)


@pytest.mark.slow
@pytest.mark.parametrize("layer", [lambda: L.Conv1D(4, 2), lambda: L.SimpleRNN(4)])
def test_raw_sequences(layer, tmp_path):
    model = keras.Sequential([keras.Input((3, 6)), normalization(), layer()])
    _, error = exported(model, MEAN + SPREAD * normal(64, 3, 6), path := tmp_path / "a.tflite")
    assert error < 0.05 and products(path) == {"int8"}


def test_each_input_is_calibrated_with_its_own_samples(tmp_path):
    names, x = list("cfadeb"), MEAN + SPREAD * normal(64, 6)
    inputs = {name: keras.Input((1,), name=name) for name in names}
    model = keras.Model(inputs, L.Dense(3)(normalization()(L.Concatenate()([*inputs.values()]))))
    x = dict(zip(names, np.split(x, 6, axis=1), strict=True))
    assert exported(model, x, tmp_path / "a.tflite")[1] < 0.05


@pytest.mark.parametrize("calibrated", [False, slow(True)], ids=["dynamic", "integer"])
def test_one_mean_for_all_features_is_not_lost_in_the_bias(calibrated, tmp_path):
    front = L.Normalization(axis=None, mean=2000.0, variance=25.0)
    model = keras.Sequential([keras.Input((40,)), front, L.Dense(32)])
    _, error = exported(model, 2000 + 5 * normal(64, 40), tmp_path / "a.tflite", calibrated)
    assert error < 0.05


@pytest.mark.slow
def test_pixels_are_normalized_in_integers(tmp_path):
    front = L.Rescaling(1 / 255), L.Normalization(mean=[0.48, 0.45, 0.4], variance=[0.05] * 3)
    model = keras.Sequential([keras.Input((4, 4, 3)), *front, L.Conv2D(4, 3)])
    _, error = exported(
        model, np.float32(integers(256, 64, 4, 4, 3)), path := tmp_path / "a.tflite"
    )
    assert error < 0.05
    assert [name for name, dtype in ops(path) if dtype == "float32"] == ["DEQUANTIZE"]


def joined(x):
    return L.Concatenate()([640 * L.Dense(4, "sigmoid")(x), L.Dense(3, "sigmoid")(x)])


def scaled(x):
    return L.Dense(7, "sigmoid")(x) * BOXES


def channels_first(x):
    h = keras.ops.sigmoid(L.Reshape((10, 7))(L.Dense(70)(x)))
    return L.Permute((2, 1))(L.Concatenate()([640 * h[..., :4], h[..., 4:]]))


def one_rare_label(x):
    bias = keras.initializers.Constant([0, -8])
    return L.Dense(2, "sigmoid", bias_initializer=bias)(x)


def rare_scores(x):
    return L.Concatenate()([640 * L.Dense(4, "sigmoid")(x), one_rare_label(x)])


def flat_softmax(x):
    return L.Dense(200, "softmax")(x)


@pytest.mark.parametrize(
    "head",
    [joined, *map(slow, [scaled, channels_first, one_rare_label, rare_scores, flat_softmax])],
)
def test_small_channels_of_an_output_keep_their_values(head, tmp_path):
    x = keras.Input((6,))
    _, error = exported(keras.Model(x, head(x)), normal(64, 6), path := tmp_path / "a.tflite")
    assert error < 0.08 and products(path) == {"int8"}


def test_an_activation_is_not_given_the_range_of_the_next_one(tmp_path):
    x = keras.Input((6,))
    h = 640 * (L.Dense(4)(x) + L.Dense(4)(x))
    assert exported(keras.Model(x, h), normal(64, 6), tmp_path / "a.tflite")[1] < 0.05


@pytest.mark.slow
def test_a_dead_layer_leaves_the_rest_working(tmp_path):
    x, low = keras.Input((6,)), keras.initializers.Constant(-50)
    dead = L.Dense(4, bias_initializer="ones")(L.Dense(4, "relu", bias_initializer=low)(x))
    model = keras.Model(x, dead + L.Dense(4)(x))
    assert exported(model, normal(64, 6), tmp_path / "a.tflite")[1] < 0.05


@pytest.mark.parametrize("activation, bias", [("tanh", 0), ("sigmoid", -30)])
def test_a_dead_activation_with_a_fixed_scale_leaves_the_rest_working(activation, bias, tmp_path):
    x, low = keras.Input((6,)), keras.initializers.Constant(bias)
    dead = L.Dense(4, activation, kernel_initializer="zeros", bias_initializer=low)(x)
    model = keras.Model(x, dead + L.Dense(4, "tanh")(dead) + L.Dense(4)(x))
    assert exported(model, normal(64, 6), tmp_path / "a.tflite")[1] < 0.05


def assert_refused_for_its_small_channels(model, x, path):
    with pytest.raises(ValueError, match=r"output 'found'.* channels 4, 5, 6 \(axis 1\)") as caught:
        lp.export_litert(model, path, calibration_inputs=x)
    message = str(caught.value)
    assert message.count("in output") == 1 and "L2" not in message and not path.exists()
    enough = float(re.search("tolerance=(.+)`", message)[1])
    with no_warning():
        lp.export_litert(model, path, calibration_inputs=x, tolerance=enough)


@pytest.mark.parametrize("activation", [None, slow("relu")])
def test_channels_that_one_product_ruins_are_named(activation, tmp_path):
    model = keras.Sequential([keras.Input((6,)), L.Dense(7, activation, name="found")])
    model.layers[0].kernel.assign(normal(6, 7, seed=1) * BOXES)
    model.layers[0].bias.assign(-0.5 * BOXES)
    model, x = (
        lp.quantize_model(model, PER_CHANNEL, classifier=None, engine="simulated"),
        normal(64, 6),
    )
    assert_refused_for_its_small_channels(model, x, tmp_path / "a.tflite")


@pytest.mark.slow
def test_only_the_ruined_output_is_named_with_the_axis_of_its_channels(tmp_path):
    x, ruined = keras.Input((10, 6)), L.Dense(7)
    model = keras.Model(x, {"sound": L.Dense(3)(x), "found": L.Permute((2, 1))(ruined(x))})
    ruined.kernel.assign(normal(6, 7, seed=1) * BOXES)
    model, x = (
        lp.quantize_model(model, PER_CHANNEL, classifier=None, engine="simulated"),
        normal(32, 10, 6),
    )
    assert_refused_for_its_small_channels(model, x, tmp_path / "a.tflite")


@pytest.mark.parametrize(
    "kind, batch, calibrated",
    [(L.SimpleRNN, 2, True), slow(L.LSTM, 1, True), slow(L.GRU, 2, False)],
)
def test_a_state_passes_from_call_to_call(kind, batch, calibrated, tmp_path):
    layers = [keras.Input(batch_shape=(batch, 1, 4), name="x"), kind(8, stateful=True), L.Dense(2)]
    model, x = (
        lp.quantize_model(keras.Sequential(layers), PAPER, classifier=None, engine="simulated"),
        normal(48, 1, 4),
    )
    model(x[-batch:])  # The file starts from this state, and the export leaves it as it is.
    with no_warning():
        lp.export_litert(model, tmp_path / "a.tflite", calibration_inputs=x if calibrated else None)
    steps = np.split(x, len(x) // batch)
    wanted = np.array([model(step) for step in steps])
    for interpreter in interpreters(tmp_path / "a.tflite"):
        run = interpreter.get_signature_runner()
        got = np.array([y for step in steps for y in run(x=step).values()])
        assert np.linalg.norm(got - wanted) < 0.1 * np.linalg.norm(wanted)
        assert np.linalg.norm(got[0] - wanted[0]) < 0.1 * np.linalg.norm(wanted[0])
