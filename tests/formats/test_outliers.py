"""Fixed point whose exponent follows the bulk of the values."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from support import assert_same, exponents_apart, normal, q_apart, spiky

import tf_lowprec as lp
from tf_lowprec import DynamicFixedPoint as Fixed

AXES = {"tensor": (), "row": (0,), "channel": (1,)}
ROWS = Fixed(8, per="row", outliers=True)


@pytest.mark.parametrize("per", AXES)
@pytest.mark.parametrize(
    "bits, rounding",
    [(8, "nearest"), (8, "dithered"), (3, "nearest"), (16, "dithered"), (22, "nearest")],
)
def test_values_equal_the_oracle_and_rounding_twice_changes_nothing(backend, per, bits, rounding):
    format = Fixed(bits, rounding, per=per, outliers=True)
    for seed, shape in enumerate([(1, 1), (40, 3), (5, 9), (70, 300), (700, 17), (3, 2100)]):
        x = spiky(*shape, seed=seed) * np.float32(2.0 ** [0, -95, 90][seed % 3])
        right = np.float32(q_apart(x, AXES[per], bits, rounding == "dithered", outliers=True))
        assert_same(lp.quantize(x, format), right)
        assert_same(format.decode(*format.encode(x)), right)
        assert_same(lp.quantize(right, format), right)


@pytest.mark.parametrize("rounding", ["nearest", "dithered"])
@pytest.mark.parametrize("per", ["row", "channel"])
def test_long_groups_with_every_number_of_extra_bits(backend, per, rounding):
    x = normal(20, 40_003)
    x[:, 30_000] = 2.0 ** np.arange(20)
    x[::3, -2000:] *= 8  # The first values of these groups mislead a search that stops early.
    x = x if per == "row" else np.ascontiguousarray(x.T)
    right = q_apart(x, AXES[per], 8, rounding == "dithered", outliers=True)
    assert_same(lp.quantize(x, Fixed(8, rounding, per=per, outliers=True)), np.float32(right))


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("per", AXES)
def test_a_graph_with_a_free_batch_size_gives_the_same(per, jit):
    """The rows with which the batch is padded must not raise the allowance of outliers."""
    x, format = spiky(1025, 21), Fixed(8, per=per, outliers=True)
    x *= np.float32(2 ** np.random.default_rng(1).uniform(0, 3, x.shape))
    x[0] *= 1e4
    signature = [tf.TensorSpec((None, 21))]
    function = tf.function(lambda x: lp.quantize(x, format), signature, jit_compile=jit)
    assert_same(function(x), np.float32(q_apart(x, AXES[per], outliers=True)))


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("bits", [3, 8, 16])
def test_a_value_on_the_end_of_the_bulk_is_not_beyond_it(bits, jit):
    end = np.float32(2 ** (bits - 2) - 1) / 32
    x = np.repeat([[end], [np.nextafter(end, np.float32(np.inf))]], 50, 1)
    x[:, 0] = 2 ** (bits - 2)
    exponent = tf.function(Fixed(bits, per="row", outliers=True).exponent, jit_compile=jit)
    assert exponent(tf.constant(x)).numpy().tolist() == [[-5], [-4]]


def test_the_bulk_keeps_its_bits_beside_large_values(backend):
    x = normal(20, 256)
    x[:, :8] *= 3000
    for format, least, most in [(ROWS, 0, 0.05), (Fixed(8, per="row"), 1, np.inf)]:
        assert least <= np.abs(lp.quantize(x, format) - x).max() <= most * 1.3


@pytest.mark.parametrize("size, most", [(1, 1), (8, 2), (100, 4), (320, 10), (4096, 128)])
def test_the_outliers_are_bounded_on_any_input(size, most):
    rng = np.random.default_rng(0)
    heavy = np.float32(2 ** rng.uniform(-60, 60, (50, size)))
    two_levels = np.float32(np.where(np.arange(size) < np.arange(size + 1)[:200, None], 1e4, 1))
    counts = [np.sum(np.abs(ROWS.encode(x)[0]) > 127, 1).max() for x in (heavy, two_levels)]
    assert counts[0] <= most and counts[1] == most


def test_other_rows_change_nothing(backend):
    x = spiky(6, 200)
    assert_same(lp.quantize(x[2:3], ROWS), lp.quantize(x, ROWS)[2:3])
    assert exponents_apart(x, (0,), outliers=True)[1].min() > 0


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_value_that_is_not_finite_spoils_only_its_row(backend, bad):
    x = spiky(3, 100)
    x[1, 7] = bad
    assert np.isfinite(lp.quantize(x, ROWS)).mean(1).tolist() == [1, 0, 1]


def test_the_recipe_and_its_config():
    recipe = lp.Precision.with_outliers(6)
    assert recipe.formats == (
        Fixed(6, per="channel"),
        Fixed(6, per="row", outliers=True),
        Fixed(6, "dithered", per="row", outliers=True),
    )
    config = keras.saving.serialize_keras_object(recipe)
    assert keras.saving.deserialize_keras_object(config) == recipe


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: lp.Precision(weights=ROWS), "`weights` cannot have outliers"),
        (lambda: lp.LazyAdam(state_bits=ROWS), "`state_bits` cannot have outliers"),
        (lambda: Fixed(8, outliers=1), "`outliers` must be True or False"),
        (lambda: lp.Precision.with_outliers(2), "`bits` must be at least 3"),
    ],
)
def test_misuse_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
