import warnings

import keras
import numpy as np
import pytest
import tensorflow as tf
import zoo
from keras import layers as L
from support import PAPER, assert_same, encode, floats, integers, mlp, normal, q

import tf_lowprec as lp

LOSS = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
X = normal(32, 6)


def monitored(model, optimizer, y, x=X, epochs=3, **options):
    """The monitor, and the warnings that it gave."""
    monitor = lp.PrecisionMonitor(interval=1, **options)
    model.compile(optimizer, LOSS)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(x, y, epochs=epochs, shuffle=False, verbose=0, callbacks=[monitor])
    return monitor, [str(w.message) for w in caught if w.category is UserWarning]


def test_measurements_equal_numpy(engine):
    model = lp.quantize_model(mlp(40), lp.Precision(8, 4, 5), classifier=None, engine=engine)
    y, (w, b) = integers(40, 32), floats(model)
    p = np.exp(q(X, 4) @ w)
    g = (p / p.sum(1, keepdims=True) - np.eye(40)[y]) / 32
    (record,) = monitored(model, lp.LazySGD(0.03, lazy=False), y, epochs=1)[0].records
    wanted = 0.03 * np.append(q(q(X, 4).T @ q(g, 5), 5), q(q(g, 5).sum(0), 5))
    moved = np.append(w, b) - np.append(*floats(model))
    expected = {
        "activation_exponent": encode(X, 4)[1],
        "gradient_exponent": encode(g, 5)[1],
        "weight_exponent": encode(floats(model)[0], 8)[1],
        "activations_zeroed": np.mean(q(X, 4) == 0),
        "gradients_zeroed": np.mean(q(g, 5) == 0),
        "weights_moved": np.mean(moved != 0),
        "update_lost": 1 - np.sum(moved * np.sign(wanted)) / np.abs(wanted).sum(),
        "softmax_bias": np.abs((q(g, 5) - g).sum(1)).mean() / np.abs(g).max(),
    }
    assert {key: record[key] for key in expected} == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_names_a_narrow_classifier():
    model = lp.quantize_model(mlp(8, 1000), PAPER, classifier=None, engine="simulated")
    message = monitored(model, lp.LazySGD(0.01), integers(1000, 32))[1][0]
    assert message.startswith("'head': the classifier's") and "\n" not in message


@pytest.mark.slow
def test_names_lost_updates_and_is_silent_when_healthy():
    model, y = mlp(8, 4), integers(4, 32)
    (message,) = monitored(
        lp.quantize_model(model, PAPER, engine="simulated"), lp.LazySGD(0.003, lazy=False), y
    )[1]
    assert "'hidden0'" in message and "updates are lost" in message and "lazy=True" in message
    assert (
        monitored(lp.quantize_model(model, PAPER, engine="simulated"), lp.LazySGD(0.003), y)[1]
        == []
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["convolutional", "recurrent"])
def test_does_not_change_the_result(engine, kind):
    model, x = zoo.MODELS[kind]()
    y, results = normal(*model(x).shape), []
    for callbacks in ([], [lp.PrecisionMonitor(interval=2)]):
        converted = lp.quantize_model(model, PAPER, engine=engine)
        converted.compile(lp.LazySGD(0.1, 0.9), "mse")
        converted.fit(x, y, epochs=5, shuffle=False, verbose=0, callbacks=callbacks)
        results.append([v.numpy() for v in converted.weights + converted.optimizer.variables])
    assert_same(*results)
    records = callbacks[0].records
    assert sorted({r["step"] for r in records}) == [0, 2, 4]
    assert all(r["gradient_exponent"] is not None for r in records)


@pytest.mark.slow
def test_writes_summaries_and_draws_the_records(tmp_path):
    monitor, _ = monitored(
        lp.quantize_model(mlp(8, 4), PAPER, engine="simulated"),
        lp.LazySGD(),
        integers(4, 32),
        log_dir=tmp_path,
    )
    events = tf.compat.v1.train.summary_iterator(str(next(tmp_path.glob("events.*"))))
    logged = [
        tf.make_ndarray(v.tensor)
        for e in events
        for v in e.summary.value
        if v.tag == "softmax_bias/head"
    ]
    expected = [r["softmax_bias"] for r in monitor.records if r["layer"] == "head"]
    assert logged == pytest.approx(expected) and len(logged) == 3
    figure = monitor.plot(tmp_path / "plot.png")
    assert list(figure.axes[5].lines[0].get_ydata()) == expected
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize(
    "options, warns",
    [({"dither": None}, True), ({}, False), ({"precision": lp.Precision.per_channel()}, False)],
)
def test_names_a_layer_whose_gradient_rounding_is_biased(options, warns):
    layers = [L.Conv2D(4, 3, name="conv"), L.BatchNormalization(), L.ReLU(), L.MaxPooling2D(4)]
    model = keras.Sequential([keras.Input((18, 18, 2)), *layers, L.Flatten(), L.Dense(4)])
    model = lp.quantize_model(model, **{"precision": PAPER, "engine": "integer"} | options)
    _, messages = monitored(model, lp.LazySGD(0.01), integers(4, 32), normal(32, 18, 18, 2))
    assert len(messages) == warns
    assert all(m.startswith("'conv': rounding biases") and "dithered" in m for m in messages)


def test_gradient_bias_equals_numpy():
    model = lp.quantize_model(
        mlp(40), lp.Precision(8, None, 5), classifier=None, engine="simulated"
    )
    y, p = integers(2, 32), np.exp(X @ floats(model)[0])
    g = (p / p.sum(1, keepdims=True) - np.eye(40)[y]) / 32
    error = q(g, 5) - g
    bias = np.sum(error.sum(0) ** 2) - np.sum(error**2)
    (record,) = monitored(model, lp.LazySGD(), y, epochs=1)[0].records
    expected = np.sqrt(bias / (np.sum(g.sum(0) ** 2) + np.sum(g**2)))
    assert record["gradient_bias"] == pytest.approx(expected, rel=1e-3)


def test_names_a_narrow_tied_head():
    ids, table = keras.Input((), dtype="int32"), L.ReversibleEmbedding(1000, 4, name="tokens")
    model = lp.quantize_model(
        keras.Model(ids, table(table(ids), reverse=True)),
        PAPER,
        classifier=None,
        engine="simulated",
    )
    messages = monitored(model, lp.LazySGD(0.01), integers(1000, 32), integers(1000, 32, seed=1))[1]
    assert messages[0].startswith("'tokens': the classifier's")
