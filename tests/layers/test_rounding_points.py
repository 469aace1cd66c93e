"""What a wrapped layer rounds, against NumPy."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers as L
from support import (
    FINE,
    PAPER,
    assert_close,
    assert_same,
    floats,
    forward_backward,
    normal,
    on_grid,
    q,
    run_python,
)

import tf_lowprec as lp


def softmax(z):
    e = np.exp(z - z.max(-1, keepdims=True))
    return e / e.sum(-1, keepdims=True)


def test_each_tensor_takes_its_own_format(engine):
    x, dense = normal(5, 6), L.Dense(4, "tanh", bias_initializer="random_normal")
    dense.build(x.shape)
    w, b = (q(v, 4) for v in dense.get_weights())
    (y,), (dx,), (dw, db) = forward_backward(
        lp.QuantizeWrapper(dense, lp.Precision(4, 6, 5), engine), x
    )
    assert_close(y, np.tanh(q(x, 6) @ w + b), 1e-6)
    g = q(normal(5, 4, seed=7) * (1 - np.float64(y) ** 2), 5)
    assert_close([dx, dw, db], [g @ w.T, q(q(x, 6).T @ g, 5), q(g.sum(0), 5)], 0)
    assert_close(dense(x), np.tanh(x @ w + b), 1e-6)  # Outside its wrapper it rounds nothing.


def test_loss_finds_the_logits_behind_a_softmax(engine):
    layer = lp.QuantizeWrapper(L.Dense(2, "softmax", use_bias=False), PAPER, engine=engine)
    layer.build((None, 1))
    layer.kernel.assign([[64.0, -64.0]])
    with tf.GradientTape() as tape:
        loss = keras.losses.sparse_categorical_crossentropy(
            tf.constant([1]), layer(tf.ones((1, 1)))
        )
    assert loss.numpy().tolist() == [128.0]  # From probabilities it would be clipped to 16.1.
    assert tape.gradient(loss, layer.trainable_weights)[0].numpy().tolist() == [[1.0, -1.0]]


def test_normalization_rounds_both_ends_and_keeps_float_parameters():
    x, norm = normal(8, 4), L.BatchNormalization(gamma_initializer="random_normal")
    model = keras.Sequential(
        [keras.Input((4,)), lp.QuantizeWrapper(norm, PAPER, engine="simulated")]
    )
    gamma, r = norm.gamma.numpy(), q(x)
    assert_close(model(x, training=True), q((r - r.mean(0)) / np.sqrt(r.var(0) + 1e-3) * gamma), 0)
    assert_close(norm.moving_mean, 0.01 * r.mean(0), 1e-5)
    model.compile(lp.LazySGD(weight_bits=8), "mse")
    model.fit(x, x, verbose=0)
    assert not on_grid(norm.gamma.numpy())


@pytest.mark.parametrize("graph", [False, True])
def test_recurrent_layer_rounds_every_step_in_both_directions(graph):
    x, rnn = normal(3, 4, 2), L.SimpleRNN(5, activation=None, use_bias=False)
    layer = lp.QuantizeWrapper(rnn, lp.Precision(4, 4, 4), engine="simulated")
    layer.build(x.shape)
    run = (tf.function if graph else lambda f: f)(lambda: forward_backward(layer, x))
    (y,), (dx,), (dw, du) = run()
    w, u = rnn.get_weights()
    states = [np.zeros((3, 5))]
    for t in range(4):
        states.append(q(x[:, t], 4) @ w + q(states[-1], 4) @ u)
    assert_close(y, states[-1], 0)
    g, expected_w, expected_u = normal(3, 5, seed=7), 0, 0
    for t in reversed(range(4)):
        g = q(g, 4)
        assert_close(dx[:, t], g @ w.T, 0)
        expected_w, expected_u = (
            expected_w + q(x[:, t], 4).T @ g,
            expected_u + q(states[t], 4).T @ g,
        )
        g = g @ u.T
    assert_close([dw, du], [q(expected_w, 4), q(expected_u, 4)], 0)


@pytest.mark.parametrize("length", [4, None])
def test_time_distributed_rounds_every_step(engine, length):
    x = normal(3, 4, 2) * np.float32([1, 100, 0.01, 5])[:, None]
    layer = lp.QuantizeWrapper(L.TimeDistributed(L.Dense(3)), PAPER, engine=engine)
    layer.build(x.shape)
    y = tf.function(layer, input_signature=[tf.TensorSpec((None, length, 2))])(x)
    assert_close(
        y, np.stack([q(x[:, t]) @ layer.layer.layer.kernel.numpy() for t in range(4)], 1), 0
    )


def test_attention_rounds_the_operands_of_all_six_products(engine):
    x = keras.Input((5, 4))
    model = keras.Model(
        x, L.MultiHeadAttention(2, 3, use_bias=False)(query=x, value=x, use_causal_mask=True)
    )
    model = lp.quantize_model(model, lp.Precision(5, 5, 5), classifier=None, engine=engine)
    x, (wq, wk, wv, wo) = normal(3, 5, 4), floats(model)
    query, key, value = (q(np.einsum("btd,dhk->bthk", q(x, 5), w), 5) for w in (wq, wk, wv))
    scores = np.einsum("bthk,bshk->bhts", query, key) / np.sqrt(3)
    weights = q(softmax(np.where(np.tril(np.ones((5, 5))), scores, -np.inf)), 5)
    context = q(np.einsum("bhts,bshk->bthk", weights, value), 5)
    assert_close(model(x), np.einsum("bthk,hkd->btd", context, wo), 0)


def test_dot_attention_rounds_both_products():
    a, b = normal(2, 3, 4), normal(2, 5, 4, seed=1)
    y = lp.QuantizeWrapper(L.Attention(), lp.Precision(4, 4, 4), engine="simulated")([a, b])
    assert_close(y, q(softmax(q(a, 4) @ q(b, 4).swapaxes(1, 2)), 4) @ q(b, 4), 0)


MASKED = {
    "lstm": lambda h: L.LSTM(3, return_sequences=True)(L.LayerNormalization()(L.Dense(4)(h))),
    "bidirectional": lambda h: L.Bidirectional(L.GRU(3, return_sequences=True))(h),
    "attention": lambda h: L.MultiHeadAttention(2, 3)(h, h),
    "time_distributed": lambda h: L.TimeDistributed(L.Dense(3))(h),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MASKED)
def test_values_at_masked_positions_change_nothing(name, engine):
    class Hide(L.Layer):
        def call(self, x):
            return x[..., 1:]

        def compute_mask(self, x, mask=None):
            return x[..., 0] > 0

    inputs = keras.Input((4, 5))
    model = keras.Model(inputs, MASKED[name](Hide()(inputs)))
    x, keep = normal(3, 4, 5), np.arange(4) < np.array([[4], [2], [1]])
    x[..., 0] = keep
    loud = np.where(keep[..., None], x, x * 1000)
    converted = lp.quantize_model(model, PAPER, engine=engine)
    assert_same(converted(loud).numpy()[keep], converted(x).numpy()[keep])
    assert_close(lp.quantize_model(model, FINE, engine="simulated")(x), model(x))


def test_embedding_mask_reaches_the_lstm(engine):
    model = keras.Sequential(
        [keras.Input((None,), dtype="int32"), L.Embedding(9, 4, mask_zero=True), L.LSTM(3)]
    )
    model = lp.quantize_model(model, PAPER, engine=engine)
    assert_same(model(np.int32([[3, 5, 0, 0]])), model(np.int32([[3, 5]])))


def test_all_zero_input_gives_no_nan_and_the_bias_grows(engine):
    model = keras.Sequential(
        [keras.Input((3,)), lp.QuantizeWrapper(L.Dense(1), PAPER, engine=engine)]
    )
    model.compile(lp.LazyAdam(0.01), "mse")
    zeros = np.zeros((4, 3), "float32")
    assert model.train_on_batch(zeros, zeros[:, :1]) == 0
    model.fit(zeros, np.ones(4), epochs=5, verbose=0)
    assert 0.03 < floats(model)[1].item() < 0.06


@pytest.mark.slow
def test_nan_reaches_the_loss_on_the_integer_engine(route):
    check_that_nan_reaches_the_loss("integer")


def test_nan_reaches_the_loss_on_the_simulated_engine(backend):
    check_that_nan_reaches_the_loss("simulated")


@pytest.mark.slow
@pytest.mark.parametrize("kernels", ["", "stock"])
def test_nan_reaches_the_loss_under_onednn(kernels):
    """oneDNN is chosen at import, and its fused ReLU turns NaN into zero."""
    script = "from layers.test_rounding_points import check_that_nan_reaches_the_loss as check\n"
    script += "check('simulated'), check('integer'), print('checked')"
    assert "checked" in run_python(
        "-c", script, TF_ENABLE_ONEDNN_OPTS="1", TF_LOWPREC_KERNELS=kernels
    )


def check_that_nan_reaches_the_loss(engine):
    model = keras.Sequential([keras.Input((3,)), L.Dense(4, "relu"), L.Dense(1)])
    model = lp.quantize_model(model, PAPER, engine=engine)
    before = model.get_weights()
    model.compile(lp.LazySGD(), "mse")
    with pytest.warns(RuntimeWarning, match="non-finite"):
        history = model.fit(
            np.float32([[1, np.nan, 2]]),
            np.ones(1),
            epochs=3,
            verbose=0,
            callbacks=[keras.callbacks.TerminateOnNaN()],
        )
    assert len(history.epoch) == 1
    assert_same(model.get_weights()[0], before[0])


@pytest.mark.parametrize("policy", ["mixed_float16", "mixed_bfloat16"])
def test_mixed_precision_rounds_once_in_float32(policy, engine):
    keras.config.set_dtype_policy(policy)
    model = keras.Sequential([keras.Input((6,)), L.Dense(5), L.ReLU(), L.Dense(2)])
    converted = lp.quantize_model(model, lp.Precision(8, 16, 16), engine=engine)
    x, (w0, _, w1, _) = normal(8, 6), floats(converted)
    assert_close(converted(x), q(np.maximum(q(x, 16) @ w0, 0), 16) @ w1, 1e-6)
    converted.compile(keras.optimizers.LossScaleOptimizer(lp.LazySGD(0.1, 0.9)), "mse")
    losses = converted.fit(x, normal(8, 2, seed=1), epochs=10, verbose=0).history["loss"]
    assert losses[-1] < losses[0] / 2
    assert all(map(on_grid, floats(converted)))


def test_hand_wrapping_warns_of_an_input_too_narrow_for_the_format():
    layer = lp.QuantizeWrapper(L.Dense(2), lp.Precision(8, 16, 8), engine="simulated")
    with pytest.warns(UserWarning, match="16-bit activations.*bfloat16"):
        layer(tf.ones((1, 3), tf.bfloat16))


def test_a_layer_is_never_wrapped_twice():
    wrapper = lp.QuantizeWrapper(L.Dense(2), PAPER, engine="simulated")
    for layer in (wrapper, wrapper.layer, keras.Sequential([wrapper])):
        with pytest.raises(ValueError, match="already quantized"):
            lp.QuantizeWrapper(layer, PAPER, engine="simulated")
