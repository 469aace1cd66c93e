"""A sweep over every built-in Keras layer class that has weights."""

import inspect

import keras
import numpy as np
import pytest
from keras import layers as L
from support import (
    FINE,
    PAPER,
    assert_close,
    assert_same,
    floats,
    forward_backward,
    integers,
    normal,
    on_grid,
)

import tf_lowprec as lp

VECTOR, SEQUENCE, IMAGE, VOLUME = (3, 4), (3, 5, 4), (3, 5, 5, 4), (3, 3, 4, 4, 2)
CASES = {
    "AdditiveAttention": (lambda: L.AdditiveAttention(), [SEQUENCE] * 2),
    "Attention": (lambda: L.Attention(use_scale=True), [SEQUENCE] * 2),
    "BatchNormalization": (lambda: L.BatchNormalization(), IMAGE),
    "Bidirectional": (lambda: L.Bidirectional(L.LSTM(3, return_sequences=True)), SEQUENCE),
    "Conv1D": (lambda: L.Conv1D(4, 2, padding="causal", activation="gelu"), SEQUENCE),
    "Conv1DTranspose": (lambda: L.Conv1DTranspose(3, 2, 2), SEQUENCE),
    "Conv2D": (lambda: L.Conv2D(4, 3, groups=2, activation="relu"), IMAGE),
    "Conv2DTranspose": (lambda: L.Conv2DTranspose(3, 2, 2), IMAGE),
    "Conv3D": (lambda: L.Conv3D(3, 2), VOLUME),
    "Conv3DTranspose": (lambda: L.Conv3DTranspose(3, 2), VOLUME),
    "ConvLSTM1D": (lambda: L.ConvLSTM1D(2, 2), IMAGE),
    "ConvLSTM2D": (lambda: L.ConvLSTM2D(2, 2), VOLUME),
    "ConvLSTM3D": (lambda: L.ConvLSTM3D(2, 2), (3, 2, 3, 3, 3, 2)),
    "Dense": (lambda: L.Dense(4, "softmax"), VECTOR),
    "DepthwiseConv1D": (lambda: L.DepthwiseConv1D(2), SEQUENCE),
    "DepthwiseConv2D": (lambda: L.DepthwiseConv2D(2, depth_multiplier=2), IMAGE),
    "EinsumDense": (lambda: L.EinsumDense("abc,cd->abd", (5, 3), "tanh", "d"), SEQUENCE),
    "Embedding": (lambda: L.Embedding(1000, 4), None),
    "GRU": (lambda: L.GRU(3, return_state=True), SEQUENCE),
    "GRUCell": (lambda: L.RNN(L.GRUCell(3, reset_after=False)), SEQUENCE),
    "GroupNormalization": (lambda: L.GroupNormalization(2), IMAGE),
    "GroupQueryAttention": (lambda: L.GroupQueryAttention(3, 4, 2), (SEQUENCE,) * 2),
    "LSTM": (lambda: L.LSTM(3, go_backwards=True), SEQUENCE),
    "LSTMCell": (lambda: L.RNN(L.LSTMCell(3), unroll=True), SEQUENCE),
    "LayerNormalization": (lambda: L.LayerNormalization(), SEQUENCE),
    "MultiHeadAttention": (lambda: L.MultiHeadAttention(2, 3), (SEQUENCE,) * 2),
    "PReLU": (lambda: L.PReLU(), VECTOR),
    "RMSNormalization": (lambda: L.RMSNormalization(), SEQUENCE),
    "ReversibleEmbedding": (lambda: L.ReversibleEmbedding(1000, 4), None),
    "SeparableConv1D": (lambda: L.SeparableConv1D(3, 2), SEQUENCE),
    "SeparableConv2D": (lambda: L.SeparableConv2D(3, 2), IMAGE),
    "SimpleRNN": (lambda: L.SimpleRNN(3), SEQUENCE),
    "SimpleRNNCell": (lambda: L.RNN(L.SimpleRNNCell(3)), SEQUENCE),
    "SpectralNormalization": (lambda: L.SpectralNormalization(L.Dense(3)), VECTOR),
    "StackedRNNCells": (lambda: L.RNN([L.LSTMCell(3), L.GRUCell(2)]), SEQUENCE),
    "TernaryDense": (lambda: L.TernaryDense(3), VECTOR),
    "TimeDistributed": (lambda: L.TimeDistributed(L.Dense(3, "relu")), SEQUENCE),
}


def build(name):
    make, shape = CASES[name]
    if shape is None:  # Ids, as floats: that is the default dtype of an Input.
        x, inputs = integers(1000, 3, 5).astype("float32"), keras.Input((5,))
    elif isinstance(shape[0], int):
        x, inputs = normal(*shape), keras.Input(shape[1:])
    else:
        x = [normal(*s, seed=i) for i, s in enumerate(shape)]
        inputs = [keras.Input(s[1:]) for s in shape]
    positional = isinstance(shape, tuple) and isinstance(inputs, list)
    model = keras.Model(inputs, make()(*inputs) if positional else make()(inputs))
    for i, weight in enumerate(model.trainable_weights):
        weight.assign(weight + 0.2 * normal(*weight.shape or (1,), seed=i).reshape(weight.shape))
    return model, x


def test_the_sweep_is_complete():
    def has_weights(cls):
        own = [c for c in cls.__mro__ if issubclass(c, keras.Layer) and c is not keras.Layer]
        return any("add_weight(" in inspect.getsource(c) for c in own)

    classes = {c for c in vars(L).values() if inspect.isclass(c) and issubclass(c, keras.Layer)}
    wanted = {c for c in classes if has_weights(c) and "preprocessing" not in c.__module__}
    known = {getattr(L, name, None) for name in CASES}
    foreign = {L.JaxLayer, L.FlaxLayer, L.TFSMLayer}  # Shells for other frameworks' models.
    assert wanted - {L.RNN, *known} <= foreign


@pytest.mark.parametrize(
    "precision", [FINE, lp.Precision.per_channel(24)], ids=["tensor", "channel"]
)
@pytest.mark.parametrize("name", CASES)
def test_matches_the_float_layer_at_24_bits(name, precision):
    model, x = build(name)
    converted = lp.quantize_model(model, precision, engine="simulated")
    assert_close(
        forward_backward(converted, x, training=True), forward_backward(model, x, training=True)
    )


def train_save_load(name, engine, path):
    model, x = build(name)
    converted = lp.quantize_model(model, PAPER, engine=engine)
    y = keras.tree.map_structure(lambda t: normal(*t.shape), model(x))
    before = floats(converted)
    converted.compile(lp.LazySGD(0.2, 0.9), keras.tree.map_structure(lambda _: "mse", y))
    converted.fit(x, y, epochs=2, verbose=0)
    assert not all(map(np.array_equal, floats(converted), before))
    if "Normalization" not in name or name == "SpectralNormalization":
        assert all(on_grid(w.numpy()) for w in converted.trainable_weights if w.dtype == "float32")
    converted.save(path / "m.keras")
    loaded = keras.models.load_model(path / "m.keras")
    assert_same(loaded.get_weights(), converted.get_weights())
    assert_same(loaded(x), converted(x))
    return converted


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_trains_on_the_grid_and_survives_saving(name, tmp_path):
    simulated = train_save_load(name, "simulated", tmp_path)
    keras.utils.set_random_seed(0)
    assert_same(floats(train_save_load(name, "integer", tmp_path)), floats(simulated))
