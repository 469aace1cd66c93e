"""Accumulators that start spread, and state that takes the weight's channels."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers as L
from support import assert_same, floats, normal, q_apart, uneven

import tf_lowprec as lp

PER_CHANNEL = lp.Precision.per_channel()
KERNEL = np.random.default_rng(0).uniform(-0.9, 0.9, (100, 100)).astype("float32")  # Step 2**-7.


def converted(kernel, precision=lp.Precision(), engine="simulated"):  # noqa: B008
    model = keras.Sequential(
        [keras.Input(kernel.shape[:1]), L.Dense(kernel.shape[1], use_bias=False)]
    )
    model.set_weights([kernel])
    return lp.quantize_model(model, precision, engine=engine, classifier=None)


def descend(model, optimizer, gradient, steps=1):
    """How far each weight goes down."""
    (before,) = floats(model)
    for _ in range(steps):
        optimizer.apply([tf.fill(before.shape, gradient)], model.trainable_variables)
    return before - floats(model)[0]


def assert_a_quarter_step_moves_a_quarter(model, optimizer=None):
    moved = descend(model, optimizer or lp.LazySGD(2.0**-11), 1.0, 4)
    assert np.unique(moved).tolist() == [0, 2**-7]
    for axis in (0, 1):
        np.testing.assert_allclose(np.mean(moved > 0, axis), 0.25, atol=0.05)


@pytest.mark.parametrize("precision", [lp.Precision(), PER_CHANNEL], ids=str)
def test_small_updates_move_a_share_of_the_weights_with_every_new_optimizer(precision, engine):
    model = converted(KERNEL, precision, engine)
    for _ in range(2):
        assert_a_quarter_step_moves_a_quarter(model)


@pytest.mark.filterwarnings("ignore:Skipping variable loading")
def test_also_after_a_reload_and_an_unfreezing(engine, tmp_path):
    model = converted(KERNEL, engine=engine)
    model.compile(lp.LazySGD(2.0**-11), "mse")
    model.save(tmp_path / "m.keras")
    loaded = keras.models.load_model(tmp_path / "m.keras")  # It builds before it loads.
    assert_a_quarter_step_moves_a_quarter(loaded, loaded.optimizer)
    model.trainable = False
    model.compile(lp.LazySGD(), "mse")
    model.trainable = True
    assert_a_quarter_step_moves_a_quarter(model)


def test_weights_that_arrive_after_the_optimizer_is_built(engine):
    model, optimizer = converted(KERNEL * 64, engine=engine), lp.LazySGD(2.0**-11)
    optimizer.build(model.trainable_variables)
    model.set_weights(converted(KERNEL, engine=engine).get_weights())
    assert_a_quarter_step_moves_a_quarter(model, optimizer)


def test_many_short_trainings_do_not_keep_moving_the_same_weights():
    model = converted(KERNEL)
    moved = sum(descend(model, lp.LazySGD(2.0**-10), 1.0) for _ in range(8)) * 2**7
    assert moved.mean() == pytest.approx(1, rel=0.05) and moved.max() <= 5


def test_float_formats_start_spread_too():
    model = converted(KERNEL / 2 + 1.5, lp.Precision(lp.FloatingPoint(8, 7)))
    assert_a_quarter_step_moves_a_quarter(model)


FORMATS = [
    *(lp.DynamicFixedPoint(bits) for bits in (2, 4, 8, 16, 24)),
    *(lp.DynamicFixedPoint(8, per=per) for per in ("channel", "row")),
    *(lp.DynamicFixedPoint(8, rounding) for rounding in ("stochastic", "dithered")),
    lp.FloatingPoint(5, 2),
]


@pytest.mark.parametrize("format", FORMATS, ids=str)
def test_a_zero_gradient_moves_nothing_even_beside_a_power_of_two(format):
    kernel = KERNEL[:30, :30].copy()
    kernel[:, 7], kernel[9] = 0, 0
    for top in (1.0, -1.0, 1.999, 0.0):
        np.fill_diagonal(kernel, top)
        model = converted(kernel, lp.Precision(format))
        assert not descend(model, lp.LazySGD(0.1, 0.9), 0.0, 2).any()


def test_a_stock_optimizer_starts_from_the_unrounded_weights():
    model, optimizer = converted(KERNEL), keras.optimizers.SGD(2.0**-11)
    assert np.mean(descend(model, optimizer, 1.0, 4) > 0) == pytest.approx(0.25, abs=0.02)
    np.testing.assert_allclose(model.get_weights()[0], KERNEL - 4 * 2.0**-11, atol=1e-6)


@pytest.mark.parametrize("shape, axes", [((40, 20), (1,)), ((3, 4), (1,)), ((7,), (0,))])
def test_each_channel_conserves_its_updates(shape, axes):
    format = lp.DynamicFixedPoint(8, per="channel")
    w = keras.Variable(np.float32(q_apart(uneven(*shape), axes)), name="w")
    optimizer = lp.LazySGD(1.0, weight_bits=format)
    step, exact = tf.function(lambda u: optimizer.apply([u], [w])), np.float64(w.numpy())
    for i in range(60):
        u = uneven(*shape, seed=i) * np.float32(10.0 ** -(i % 6))
        step(u)
        rest, exponent = (v.numpy() for v in optimizer.variables[3:])
        target, exact = exact - u, w.numpy() - np.ldexp(np.float64(rest), exponent)
        assert exponent.size == shape[-1]
        assert np.all(np.abs(exact - target) <= 2.0**exponent)
        assert_same(w.numpy(), np.float32(q_apart(w.numpy(), axes)))


@pytest.mark.parametrize(
    "stock, lazy",
    [
        (lambda: keras.optimizers.Adam(0.01), lambda: lp.LazyAdam(0.01)),
        (lambda: keras.optimizers.SGD(0.01, 0.9), lambda: lp.LazySGD(0.01, 0.9)),
    ],
)
def test_a_faint_channel_follows_keras(stock, lazy, engine):
    scales = np.float32([1, 1e-3, 1e-6])
    model = converted(normal(50, 3) * scales / 10, PER_CHANNEL, engine)
    reference = keras.Variable(floats(model)[0])
    first, second = stock(), lazy()
    for i in range(20):
        gradient = tf.constant((normal(50, 3) + normal(50, 3, seed=i)) * scales)
        first.apply([gradient], [reference])
        second.apply([gradient], model.trainable_variables)
    error = np.abs(floats(model)[0] - reference.numpy()).max(0)
    assert np.all(error < 0.03 * np.abs(reference.numpy()).max(0))
