"""`set_weights` takes the float model's list as well as that of `get_weights`."""

import keras
import numpy as np
import pytest
import stored
from keras import layers as L
from support import PAPER, assert_close, assert_same, floats, mlp, normal

import tf_lowprec as lp

WIDE = lp.Precision(16, 16, 16)


def nested():
    x = keras.Input((4, 3))
    body = keras.Sequential(
        [L.BatchNormalization(), L.Conv1D(4, 2), L.LSTM(5, return_sequences=True)], name="body"
    )
    shared, h = L.Dense(5, name="shared"), body(x)
    return keras.Model(x, shared(L.MultiHeadAttention(2, 3)(shared(h), h)))


def different(weights):
    return [normal(*w.shape, seed=i) for i, w in enumerate(weights)]


@pytest.mark.parametrize("make", [nested, stored.language_model])
@pytest.mark.parametrize(
    "precision", [WIDE, lp.Precision(16, lp.DynamicFixedPoint(16, "stochastic"))], ids=str
)
def test_each_float_array_reaches_its_own_weight(make, precision, engine):
    source = make()
    model, values = lp.quantize_model(source, precision, engine=engine), different(source.weights)
    model.set_weights(values)
    assert_close(floats(model), values)


def test_parts_of_a_reloaded_model_take_their_float_lists(tmp_path):
    source = nested()
    lp.quantize_model(source, WIDE, engine="integer").save(tmp_path / "m.keras")
    model = keras.saving.load_model(tmp_path / "m.keras")
    for name in ("body", "shared"):
        values = different(source.get_layer(name).weights)
        model.get_layer(name).set_weights(values)
        assert_close(lp.dequantize_model(model).get_layer(name).get_weights(), values)


def test_a_mean_of_clients_and_the_list_of_get_weights():
    clients = [lp.quantize_model(mlp(4, 3), WIDE, engine="integer") for _ in range(3)]
    mean = [np.mean(arrays, 0) for arrays in zip(*map(floats, clients), strict=True)]
    clients[0].set_weights(mean)
    assert_close(floats(clients[0]), mean)
    assert [w.dtype.name for w in clients[0].get_weights()] == 2 * [
        "int16",
        "int16",
        "int32",
        "int32",
    ]
    clients[1].set_weights(clients[0].get_weights())
    assert_same(clients[1].get_weights(), clients[0].get_weights())


@pytest.mark.parametrize(
    "wrong, cause",
    [
        (lambda m: [(w + w) / 2 + 1 for w in m.get_weights()], "dequantize_model.*`set_weights`"),
        (lambda m: [w.numpy() + 1 for w in m.trainable_weights], "the list has no exponents"),
        (
            lambda m: different(floats(m))[1:],
            "6 arrays of its `get_weights`, or the 4 of the float",
        ),
        (lambda m: [*different(floats(m))[:3], normal(7)], r"bias' has the shape \(3,\)"),
    ],
)
def test_a_refused_list_changes_nothing(wrong, cause):
    source = keras.Sequential([keras.Input((6,)), L.LayerNormalization(), L.Dense(3)])
    model = lp.quantize_model(source, PAPER, engine="integer")
    before = model.get_weights()
    with pytest.raises(ValueError, match=cause):
        model.set_weights(wrong(model))
    assert_same(model.get_weights(), before)
