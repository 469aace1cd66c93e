"""The lists of a converted model's weights are those of the float model."""

import keras
import numpy as np
import pytest
import stored
from keras import layers as L
from support import assert_close, assert_same, floats, mlp, normal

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
    clients[1].set_weights(clients[0].get_weights())
    assert_close(clients[1].get_weights(), mean, 1e-7)
    assert_same(floats(clients[1]), floats(clients[0]))


@pytest.mark.parametrize("make", [nested, stored.language_model])
def test_the_lists_match_in_number_order_shape_and_dtype(make):
    source = make()
    model = lp.quantize_model(source)
    for name in ("weights", "trainable_variables", "non_trainable_variables"):
        found, wanted = (
            [(w.path, w.shape, w.dtype) for w in getattr(m, name)] for m in (model, source)
        )
        assert found == wanted
    assert_close(model.get_weights(), source.get_weights(), 0.01)


def test_mantissas_and_exponents_make_the_value():
    kernel = lp.quantize_model(mlp(3)).weights[0]
    assert (kernel.dtype, kernel.mantissa.dtype, kernel.exponent.dtype) == (
        "float32",
        "int8",
        "int32",
    )
    assert_same(np.ldexp(np.float32(kernel.mantissa), kernel.exponent.numpy()), kernel.numpy())


def test_a_stateless_call_takes_floats_and_changes_nothing():
    source, x = mlp(4, 3), normal(5, 6)
    model, values = lp.quantize_model(source, WIDE), different(source.weights)
    before = model.get_weights()
    found, right = (m.stateless_call(values, [], x)[0] for m in (model, source))
    assert_close(found, right, 1e-3)
    assert_same(model.get_weights(), before)
