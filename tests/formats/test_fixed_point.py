import numpy as np
import pytest
import tensorflow as tf
from support import encode, normal, q

import tf_lowprec as lp
from tf_lowprec.backend.portable import xla

MODES = {
    "eager": lambda f: f,
    "graph": lambda f: tf.function(f, input_signature=[tf.TensorSpec([None])], autograph=False),
    "xla": lambda f: tf.function(f, jit_compile=True, autograph=False),
}


def awkward_tensors():
    """Every scale, ties, and maxima on either side of a power of two."""
    rng = np.random.default_rng(0)
    for scale in [-140, -110, -99, -20, 0, 7, 100, 126]:
        x = np.ldexp(rng.uniform(-1, 1, 64), scale).astype("float32")
        yield x
        yield np.ldexp(rng.integers(-512, 512, 64) / 512, scale).astype("float32")
        for top in (np.float32(2.0**scale), np.nextafter(np.float32(2.0**scale), np.float32(0))):
            yield np.append(x[1:] / 2, -top)
    yield np.append(normal(63), np.finfo("float32").max)
    yield np.zeros(64, "float32")


@pytest.mark.parametrize("mode", MODES)
def test_equals_the_oracle_at_every_width(mode):
    widths = range(2, 25)
    run = MODES[mode](lambda x: [lp.quantize(x, bits) for bits in widths])
    for x in awkward_tensors():
        for bits, y in zip(widths, run(tf.constant(x)), strict=True):
            np.testing.assert_array_equal(y, q(x, bits), err_msg=f"{bits} bits")


@pytest.mark.parametrize(
    "bits, x, exponent, mantissas",
    [
        (8, [1.0, -0.3, 0.0078125, 0.0234375], -6, [64, -19, 0, 2]),
        (8, [-0.999, 0.001, 0.5], -7, [-127, 0, 64]),
        (16, [-0.999, 0.001, 0.5], -15, [-32735, 33, 16384]),
        (3, [5.0, -3.0, 1.0, 7.9], 1, [2, -2, 0, 3]),
    ],
)
def test_worked_examples(bits, x, exponent, mantissas):
    format = lp.DynamicFixedPoint(bits)
    m, e = format.encode(x)
    assert (m.numpy().tolist(), int(e)) == (mantissas, exponent)
    assert m.dtype == (tf.int8 if bits <= 8 else tf.int16)
    np.testing.assert_array_equal(format.decode(m, e), np.ldexp(mantissas, exponent))


@pytest.mark.parametrize("bits", [2, 3, 8, 16, 24])
def test_idempotent_and_within_half_a_step(bits):
    for x in awkward_tensors():
        y = lp.quantize(x, bits).numpy()
        np.testing.assert_array_equal(lp.quantize(y, bits), y)
        mantissa, exponent = encode(x, bits)
        clipped = np.abs(mantissa) == 2 ** (bits - 1) - 1
        assert np.all(np.abs(y - x.astype("float64")) <= np.where(clipped, 1, 0.5) * 2.0**exponent)


@pytest.mark.parametrize("mode", MODES)
def test_non_finite_and_empty(mode):
    format = lp.DynamicFixedPoint(8)
    run = MODES[mode](lambda x: [lp.quantize(x, 8), format.decode(*format.encode(x))])
    for bad in (np.nan, np.inf, -np.inf):
        for y in run(tf.constant([1.0, bad, 2.0])):
            assert not np.isfinite(y[1])
    assert [y.shape for y in run(tf.zeros([0]))] == [(0,), (0,)]


def test_gradient_is_passed_through_and_rounded():
    x, dy = tf.constant(normal(50)), tf.constant(normal(50, seed=1))
    for gradient, expected in [(None, dy), (4, q(dy, 4))]:
        with tf.GradientTape() as tape:
            tape.watch(x)
            y = lp.quantize(x, 8, gradient)
        np.testing.assert_array_equal(tape.gradient(y, x, dy), expected)


def test_dtypes():
    half = tf.constant(normal(50), tf.float16)
    assert lp.quantize(half, 8).dtype == tf.float16
    np.testing.assert_array_equal(lp.quantize(half, 8), q(half))
    assert lp.quantize(tf.constant([1000, 1]), 2).numpy().tolist() == [1000, 1]


def test_free_dimensions_are_padded_to_few_sizes():
    counts = np.arange(1, 1025)
    sizes = xla.bucket(tf.constant(counts, tf.int32)).numpy()
    assert np.all((counts <= sizes) & (sizes <= 1.25 * counts))
    assert len(set(sizes[512:])) == 4
    run = tf.function(
        lambda x: lp.quantize(x, 8), input_signature=[tf.TensorSpec([None, None, 50])]
    )
    for shape in [(3, 5, 50), (7, 61, 50), (0, 4, 50)]:
        np.testing.assert_array_equal(run(normal(*shape)), q(normal(*shape)))


@pytest.mark.parametrize(
    "make, name",
    [
        (lambda: lp.DynamicFixedPoint(1), "bits"),
        (lambda: lp.DynamicFixedPoint(25), "bits"),
        (lambda: lp.DynamicFixedPoint(8.0), "bits"),
        (lambda: lp.DynamicFixedPoint(8, "up"), "rounding"),
        (lambda: lp.FloatingPoint(9, 7), "exponent_bits"),
        (lambda: lp.FloatingPoint(5, 24), "mantissa_bits"),
        (lambda: lp.Precision(gradients=True), "gradients"),
        (lambda: lp.Precision(weights="int8"), "weights"),
        (lambda: lp.quantize([1.0], 8, gradient=32), "gradient"),
    ],
)
def test_bad_arguments_are_named(make, name):
    with pytest.raises(ValueError, match=f"`{name}` must be"):
        make()


def test_precision_is_a_frozen_serializable_value():
    precision = lp.Precision(lp.FloatingPoint(5, 2, "stochastic"), np.int64(6), None)
    assert lp.Precision.from_config(precision.get_config()) == precision
    assert len({lp.Precision(), lp.Precision(lp.DynamicFixedPoint(8))}) == 1
    with pytest.raises(AttributeError):
        precision.weights = None
