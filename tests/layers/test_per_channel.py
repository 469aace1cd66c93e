"""`Precision.per_channel` in whole models."""

import keras
import numpy as np
import pytest
import tensorflow as tf
import zoo
from keras import layers as L
from support import (
    assert_close,
    assert_same,
    floats,
    forward_backward,
    integers,
    mlp,
    normal,
    q_apart,
    uneven,
)

import tf_lowprec as lp
from tf_lowprec.weights.integer import stored_variables

PER_CHANNEL = lp.Precision.per_channel()
CHANNELS = {
    "dense": (lambda: L.Dense(4), (5,), [(1,), (0,)]),
    "convolution": (lambda: L.Conv2D(4, 2, use_bias=False), (3, 3, 5), [(3,)]),
    "transposed": (lambda: L.Conv2DTranspose(4, 2, use_bias=False), (3, 3, 5), [(2,)]),
    "depthwise": (lambda: L.DepthwiseConv1D(3, depth_multiplier=2), (4, 5), [(1, 2), (0,)]),
    "separable": (lambda: L.SeparableConv1D(4, 3, use_bias=False), (4, 5), [(1, 2), (2,)]),
    "einsum": (lambda: L.EinsumDense("abc,dce->abde", (3, 2, 4)), (3, 5), [(0, 2)]),
    "embedding": (lambda: L.Embedding(9, 4), (3,), [(0,)]),
    "untied": (lambda: L.ReversibleEmbedding(9, 4, tie_weights=False), (3,), [(0,), (1,)]),
    "recurrent": (lambda: L.LSTM(3, use_bias=False), (3, 5), [(1,), (1,)]),
}


@pytest.mark.parametrize("name", CHANNELS)
def test_a_weights_channels_are_its_outputs_or_tokens(name, engine, tmp_path):
    make, shape, axes = CHANNELS[name]
    model = keras.Sequential([keras.Input(shape), make()])
    values = [uneven(*w.shape) for w in model.weights]
    model.set_weights(values)
    converted = lp.quantize_model(model, PER_CHANNEL, engine=engine, classifier=None)
    expected = [np.float32(q_apart(w, apart)) for w, apart in zip(values, axes, strict=True)]
    assert_same(floats(converted), expected)

    lp.save_fixed_point(converted, tmp_path / "w.npz")
    saved = np.load(tmp_path / "w.npz")
    stems = [key.removesuffix("mantissa") for key in saved if key.endswith("mantissa")]
    decoded = [np.ldexp(np.float32(saved[f"{s}mantissa"]), saved[f"{s}exponent"]) for s in stems]
    assert_same(decoded, expected)
    assert saved["format_version"] == 2


@pytest.mark.parametrize("name", zoo.MODELS)
def test_matches_the_float_model_at_24_bits(name):
    model, x = zoo.MODELS[name]()
    converted = lp.quantize_model(model, lp.Precision.per_channel(24), engine="simulated")
    assert_close(forward_backward(converted, x), forward_backward(model, x))


@pytest.mark.slow
@pytest.mark.parametrize("name", zoo.MODELS)
def test_engines_train_to_the_same_weights_and_export_them(name, tmp_path):
    model, x = zoo.MODELS[name]()
    y, trained = keras.tree.map_structure(lambda t: normal(*t.shape), model(x)), []
    for engine in ("simulated", "integer"):
        converted = lp.quantize_model(model, PER_CHANNEL, engine=engine)
        converted.compile(lp.LazyAdam(0.02), keras.tree.map_structure(lambda _: "mse", y))
        losses = converted.fit(x, y, epochs=4, shuffle=False, verbose=0).history["loss"]
        assert losses[-1] < losses[0]
        trained.append(floats(converted))
    assert_same(*trained)
    for mode, reference in [("float", lp.dequantize_model(converted)), ("dynamic", converted)]:
        lp.export_saved_model(converted, tmp_path / mode / "1", activations=mode, example_inputs=x)
        serve = tf.saved_model.load(str(tmp_path / mode / "1")).signatures["serving_default"]
        named = x if isinstance(x, dict) else dict.fromkeys(serve.structured_input_signature[1], x)
        assert_close(serve(**keras.tree.map_structure(tf.constant, named)), reference(x), 1e-6)


def test_an_export_takes_about_a_byte_a_weight(tmp_path):
    model = lp.quantize_model(mlp(500, 500, 500, 10, inputs=1000), PER_CHANNEL, engine="integer")
    lp.export_saved_model(model, tmp_path / "1")
    size = sum(f.stat().st_size for f in tmp_path.rglob("*") if f.is_file())
    assert size < 1.1 * model.count_params()
    serve = tf.saved_model.load(str(tmp_path / "1")).signatures["serving_default"]
    x = tf.constant(normal(2, 1000))
    assert_close(serve(x=x), lp.dequantize_model(model)(x), 1e-6)


BODIES = {
    "dense": lambda h: L.Dense(3)(L.LayerNormalization()(L.Dense(8, "relu")(h))),
    "convolutions": lambda h: L.Conv1DTranspose(2, 2)(L.SeparableConv1D(4, 2)(L.Conv1D(4, 2)(h))),
    "recurrent": lambda h: L.TimeDistributed(L.Dense(2))(L.GRU(3, return_sequences=True)(h)),
    "attention": lambda h: L.MultiHeadAttention(2, 3)(h, h),
    "scalars": lambda h: L.Dense(2)(L.PReLU()(h[:, 0, 0])[:, None]),
}
CAUSAL = {
    "multi_head": lambda h: L.MultiHeadAttention(2, 3)(h, h, use_causal_mask=True),
    "grouped": lambda h: L.GroupQueryAttention(3, 4, 2)(h, h, use_causal_mask=True),
    "dot": lambda h: L.Attention()([h, h], use_causal_mask=True),
}


def changes(body, precision, engine, loud, watched):
    """Whether making one part of the input far larger changes another part of the output."""
    inputs, x = keras.Input((6, 4)), normal(3, 6, 4)
    model = lp.quantize_model(keras.Model(inputs, body(inputs)), precision, engine=engine)
    louder = x.copy()
    louder[loud] *= 1000
    return not np.array_equal(model(x).numpy()[watched], model(louder).numpy()[watched])


@pytest.mark.parametrize("name", BODIES)
def test_a_sample_beside_a_far_larger_one_is_unchanged(name, engine):
    parts = np.s_[1:], np.s_[0]
    assert not changes(BODIES[name], PER_CHANNEL, engine, *parts)
    assert changes(BODIES[name], lp.Precision(), engine, *parts)


@pytest.mark.parametrize("name", CAUSAL)
def test_a_token_before_far_larger_ones_is_unchanged(name, engine):
    def body(h):
        return L.Dense(3)(CAUSAL[name](L.Dense(4)(h)))

    parts = np.s_[:, 3:], np.s_[:, :3]
    assert not changes(body, PER_CHANNEL, engine, *parts)
    assert changes(body, lp.Precision(), engine, *parts)


def test_each_tokens_gradient_has_its_own_exponent(engine):
    table = lp.QuantizeWrapper(L.Embedding(5, 4), PER_CHANNEL, engine)
    ids, g = integers(4, 9), uneven(9, 4)
    with tf.GradientTape() as tape:
        y = table(ids)
    (gradient,) = tape.gradient(y, table.trainable_weights, tf.constant(g))
    expected = q_apart(np.eye(5)[ids].T @ q_apart(g, (0,), dither=True), (0,))
    assert_same(tf.convert_to_tensor(gradient), np.float32(expected))


def test_reports_count_the_exponents():
    model = lp.quantize_model(mlp(20, 4), PER_CHANNEL, engine="integer")
    model.compile(lp.LazyAdam(), "mse")
    model.optimizer.build(model.trainable_variables)
    table = lp.memory_report(model, 10).bytes
    stored = stored_variables(model.weights) + model.optimizer.variables
    real = sum(v.numpy().nbytes for v in stored if v.ndim)
    assert sum(table[k]["stored"] for k in ("weights", "optimizer state", "accumulators")) == real
    assert table["activations"]["ideal"] == 10 * (6 + 20) + 2 * 10
    row = lp.summary(model, None).rows[0]
    assert (row["weights"], row["bytes"], row["note"]) == ("int8 per channel", 140 + 4 * 40, "")
