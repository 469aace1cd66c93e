"""The invariants of the lazy update, against float64."""

import keras
import ml_dtypes
import numpy as np
import pytest
import tensorflow as tf
from support import assert_same, encode, normal, on_grid, q

import tf_lowprec as lp


def slots(optimizer):
    return {v.name.removeprefix("w_"): v.numpy() for v in optimizer.variables}


def accumulator(optimizer):
    state = slots(optimizer)
    return np.ldexp(state["accumulator"].astype("float64"), state["accumulator_exponent"])


def repeat(optimizer, w, gradient, steps):
    optimizer.build([w])

    @tf.function
    def run():
        for _ in tf.range(steps):
            optimizer.apply([tf.constant(gradient, tf.float32)], [w])

    run()


@pytest.mark.parametrize("bits", [2, 4, 8, 16, 24])
@pytest.mark.parametrize("start, size", [(0.0, 64), (1.0, 600)])  # Both ways of launching.
def test_accumulator_conserves_every_update(bits, start, size):
    rng = np.random.default_rng(bits)
    w = keras.Variable(q(normal(size) * start, bits).astype("float32"), name="w")
    optimizer = lp.LazySGD(1.0, weight_bits=bits)
    step = tf.function(lambda u: optimizer.apply([u], [w]))
    exact, exponents = w.numpy().astype("float64"), set()
    for i in range(150):
        # Tiny and huge updates, and some that cancel nearly all of the weight.
        u = exact * 0.999 if i % 10 == 9 else rng.normal(size=size) * 10 ** rng.uniform(-8, 1)
        u = u.astype("float32")
        step(u)
        theta, target = w.numpy().astype("float64"), exact - u
        exponent = encode(theta, bits)[1]
        exact = theta - accumulator(optimizer)
        assert on_grid(theta, bits)
        assert np.abs(exact - target).max() <= 2.0 ** (exponent - 15)
        assert slots(optimizer)["accumulator_exponent"] == exponent - 15
        # `quantize(t)`, where `t` is clear of a tie by float32's resolution.
        clear = np.abs(np.ldexp(target, -exponent) % 1 - 0.5) > 2.0 ** (-17 if bits <= 8 else -20)
        np.testing.assert_array_equal(theta[clear], q(target, bits)[clear])
        exponents.add(exponent)
    assert len(exponents) > 5


def test_plain_update_loses_what_the_lazy_one_keeps():
    for lazy, expected in [(False, 1.0), (True, 0.90625)]:
        w = keras.Variable([1.5, 1.0], name="w")
        repeat(lp.LazySGD(1e-3, lazy=lazy, weight_bits=8), w, [0, 1], 100)
        assert w.numpy().tolist() == [1.5, expected]


def test_kahan_summation_in_a_float_format():
    def bfloat(x):
        return np.float32(x).astype(ml_dtypes.bfloat16).astype("float64")

    w = keras.Variable([1.0, -300.0], name="w")
    u, theta, acc = np.float32([1e-4, -0.1]), np.array([1.0, -300.0]), 0
    repeat(lp.LazySGD(1.0, weight_bits=lp.FloatingPoint(8, 7)), w, u, 500)
    for _ in range(500):
        t = theta - (acc + u.astype("float64"))
        theta = bfloat(t)
        acc = bfloat(theta - t)
    np.testing.assert_array_equal(w, theta)
    np.testing.assert_allclose(w, [0.95, -250], rtol=0.01)


def test_slots_are_integers_and_no_float_copy_exists():
    for optimizer, expected in [
        (lp.LazySGD(momentum=0.9, weight_bits=8), ["int16", "int8"]),
        (lp.LazySGD(momentum=0.9, weight_bits=8, lazy=False), ["int8"]),
        (lp.LazyAdam(weight_bits=8), ["int16"] * 3),
    ]:
        optimizer.build([keras.Variable(normal(5))])
        assert sorted(v.dtype for v in optimizer.variables if v.ndim) == expected


@pytest.mark.parametrize("cls", [lp.LazySGD, lp.LazyAdam])
def test_weight_decay_goes_through_the_accumulator(cls):
    start = q(normal(200))
    w = keras.Variable(start.astype("float32"), name="w")
    repeat(cls(1e-3, weight_decay=0.01, weight_bits=8), w, np.zeros(200), 10_000)
    assert 1 - np.linalg.norm(w) / np.linalg.norm(start) == pytest.approx(0.095, abs=0.002)
    assert on_grid(w.numpy())


def test_momentum_decays_after_the_gradient_stops():
    # One large gradient keeps the momentum's step coarse; the others stop.
    small = np.linspace(0.02, 0.2, 40)
    drifts = []
    for optimizer in (keras.optimizers.SGD(1e-3, 0.9), lp.LazySGD(1e-3, 0.9, weight_bits=16)):
        w = keras.Variable(np.float32([1.0, *0 * small]), name="w")
        repeat(optimizer, w, [1, *small], 30)
        stopped = w.numpy()[1:]
        repeat(optimizer, w, [1, *0 * small], 300)
        drifts.append(w.numpy()[1:] - stopped)
    assert drifts[1].mean() == pytest.approx(drifts[0].mean(), rel=0.2)
    assert not slots(optimizer)["momentum"][1:].any()


def test_adam_steps_stay_bounded_across_gradient_sizes():
    w = keras.Variable([1.0, 0.5, 0.5, 0.5, 0.5], name="w")
    optimizer = lp.LazyAdam(1e-3, weight_bits=8)
    step = tf.function(lambda: optimizer.apply([tf.constant([-1, 1e-2, 1e-3, 1e-4, 0])], [w]))
    path = [w.numpy()]
    for _ in range(500):
        step()
        path.append(w.numpy() - accumulator(optimizer))
    steps = np.diff(path, axis=0)
    assert np.abs(steps).max() < 3e-3
    assert not steps[:, -1].any()
    np.testing.assert_allclose(steps.sum(0)[:4], [0.5, -0.5, -0.5, -0.5], rtol=0.15)


@pytest.mark.parametrize("weight_bits", [8, None])
@pytest.mark.parametrize("make", [lambda **k: lp.LazySGD(0.1, 0.9, **k), lp.LazyAdam])
def test_non_finite_gradient_is_skipped_counted_and_warned_of(make, weight_bits):
    w, other = keras.Variable([1.0, 0.5], name="w"), keras.Variable([1.0], name="other")
    optimizer = make(weight_bits=weight_bits, weight_decay=0.1)
    step = tf.function(lambda g: optimizer.apply([g, tf.ones(1)], [w, other]))
    step(tf.ones(2))

    def state(prefix):
        return [v.numpy() for v in [w, other, *optimizer.variables] if v.name.startswith(prefix)]

    before, other_before = state("w"), state("other")
    with pytest.warns(RuntimeWarning, match="non-finite"):
        step(tf.constant([1.0, np.nan]))
        step(tf.constant([np.inf, 1.0]))
    assert_same(state("w"), before)
    assert not all(map(np.array_equal, state("other"), other_before))
    assert optimizer.skipped_updates.numpy() == 2
