import keras
import numpy as np
import pytest
import tensorflow as tf
from support import assert_same, floats, mlp, normal

import tf_lowprec as lp

FIXED = lp.DynamicFixedPoint(4, "stochastic")
SMALL_FLOAT = lp.FloatingPoint(5, 2, "stochastic")


@pytest.mark.parametrize(
    "format, value, neighbours",
    [
        (FIXED, 0.3, (0.25, 0.5)),
        (FIXED, -0.01, (-0.25, 0.0)),
        (SMALL_FLOAT, -0.33, (-0.375, -0.3125)),
        (SMALL_FLOAT, 2.0**-21, (0.0, 2.0**-16)),
    ],
)
def test_unbiased_between_the_two_neighbours(format, value, neighbours):
    n = 200_000
    y = lp.quantize(np.float32([1.0] + [value] * n), format).numpy()
    assert y[0] == 1.0
    assert set(y[1:]) == set(neighbours)
    low, high = neighbours
    deviation = np.sqrt((value - low) * (high - value) / n)
    assert abs(y[1:].mean(dtype="float64") - value) < 4 * deviation


def test_follows_the_keras_seed_and_differs_between_calls():
    def draws():
        keras.utils.set_random_seed(3)
        run = tf.function(lambda: lp.quantize(normal(100), FIXED))
        return run(), run()

    first = draws()
    assert_same(first, draws())
    assert not np.array_equal(*first)


def test_nearest_at_inference_and_random_in_training(engine):
    model, x = mlp(16, 4), normal(8, 6)
    nearest = lp.quantize_model(model, lp.Precision(4, 4, 4), classifier=None, engine=engine)
    random = lp.quantize_model(
        model, lp.Precision(FIXED, FIXED, FIXED), classifier=None, engine=engine
    )
    assert_same(random(x), nearest(x))
    assert not np.array_equal(random(x, training=True), random(x, training=True))


@pytest.mark.slow
@pytest.mark.parametrize("format", [FIXED, SMALL_FLOAT])
def test_training_is_reproducible_and_resumes(format, engine, tmp_path):
    x, y = normal(8, 6), normal(8, 4)

    def start():
        keras.utils.set_random_seed(1)
        model = lp.quantize_model(
            mlp(4), lp.Precision(format, format, format), classifier=None, engine=engine
        )
        model.compile(lp.LazySGD(0.05, 0.9, lazy=False), "mse")
        model.fit(x, y, epochs=3, shuffle=False, verbose=0)
        return model

    whole = start()
    halfway = floats(whole)
    whole.fit(x, y, epochs=3, shuffle=False, verbose=0)
    start().save(tmp_path / "m.keras")
    resumed = keras.models.load_model(tmp_path / "m.keras")
    resumed.fit(x, y, epochs=3, shuffle=False, verbose=0)
    assert_same(resumed.get_weights(), whole.get_weights())
    assert not np.array_equal(halfway[0], floats(whole)[0])


def test_small_updates_arrive_on_average_without_an_accumulator():
    w = keras.Variable(np.float32([1.5] + [0.5] * 4000))
    optimizer = lp.LazySGD(0.001, lazy=False, weight_bits=lp.DynamicFixedPoint(8, "stochastic"))
    for _ in range(100):
        optimizer.apply([tf.constant([0.0] + [1.0] * 4000)], [w])
    assert w.numpy()[1:].mean() == pytest.approx(0.4, abs=0.003)
