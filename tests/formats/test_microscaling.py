import gfloat
import ml_dtypes
import numpy as np
import pytest
import tensorflow as tf
from support import ELEMENTS, assert_same, mx, normal

import tf_lowprec as lp

elements = pytest.mark.parametrize("element", ELEMENTS)


def hard_blocks(element):
    """Every value of the element, every tie and its neighbours, at ordinary and extreme scales."""
    info, rng = ELEMENTS[element].etype, np.random.default_rng(0)
    values = np.array([gfloat.decode_float(info, code).fval for code in range(2**info.k)])
    top = 2.0 ** (info.emax + 1)
    values = np.unique([*values[np.isfinite(values)], -top, top])
    points = np.float32([*values, *(values[1:] + values[:-1]) / 2, -0.0])
    points = np.concatenate([points, np.nextafter(points, -top), np.nextafter(points, top)])
    points = np.resize(points[np.abs(points) < top], (len(points) // 31 + 1, 31))
    blocks = np.concatenate([points, np.full((len(points), 1), top / 2)], 1)
    scales = 2.0 ** np.array([0, -11, -120, -127, -135, 127 - info.emax])
    spread = rng.normal(size=(16, 32)) * 2.0 ** rng.uniform(-20, 0, (16, 32))
    patterns = rng.integers(-(2**23), 2**23, (4, 32)).astype("int32") & ~(0xFF << 23)
    parts = [*(blocks * scale for scale in scales), spread, np.zeros((1, 32)), patterns.view("f")]
    return np.concatenate(parts).astype("float32")


@elements
def test_every_element_equals_gfloat_bit_for_bit(element):
    x, format = hard_blocks(element), lp.Microscaling(element)
    wanted = mx(x, element)
    for block in (0, len(x) // 2, -1):  # The fast oracle against gfloat's own blocks.
        whole = gfloat.quantize_block(
            ELEMENTS[element], np.float64(x[block]), gfloat.compute_scale_amax
        )
        assert_same(wanted[block], whole)
    with np.errstate(over="ignore"):
        wanted = np.float32(wanted).view("int32")
    assert_same(lp.quantize(x, format).numpy().view("int32"), wanted)
    compiled = tf.function(lambda x: lp.quantize(x, format), jit_compile=True)
    assert_same(compiled(x).numpy().view("int32"), wanted)


@pytest.mark.parametrize("shape", [(), (1,), (31,), (3, 33), (2, 3, 70), (0, 40), (4, 0)])
def test_sizes_that_are_no_multiple_of_32(shape):
    x, format = normal(*shape) * np.float32(3), lp.Microscaling("fp4_e2m1")
    wanted = np.float32(mx(x, "fp4_e2m1"))
    assert_same(lp.quantize(x, format), wanted)
    for spec in (tf.TensorSpec([None] * len(shape)), tf.TensorSpec(None)):
        assert_same(
            tf.function(lambda x: lp.quantize(x, format), input_signature=[spec])(x), wanted
        )


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_value_that_is_not_finite_spoils_its_block_alone(bad):
    x = normal(70)
    x[40] = bad
    y = lp.quantize(x, lp.Microscaling("fp8_e5m2")).numpy()
    assert_same(np.isnan(y), np.arange(70) // 32 == 1)


@pytest.mark.parametrize("element", ["int8", "fp4_e2m1"])
@pytest.mark.parametrize("rounding", ["stochastic", "dithered"])
def test_unbiased_roundings_take_a_neighbour_and_keep_the_mean(element, rounding):
    row = np.float32([1.2, 0.0, *np.linspace(-1.1, 1.1, 30)])
    y = lp.quantize(np.tile(row, (4000, 1)), lp.Microscaling(element, rounding)).numpy()
    modes = gfloat.RoundMode.TowardNegative, gfloat.RoundMode.TowardPositive
    below, above = (mx(row, element, mode=mode) for mode in modes)
    assert ((y == below) | (y == above)).all()
    assert (np.abs(y.mean(0, dtype=float) - row) <= 0.03 * (above - below)).all()


@elements
def test_what_is_stored_rounds_to_itself(element):
    x, format = normal(200, 40), lp.Microscaling(element)
    x[0, 0] = -7.999
    once = format.split(tf.constant(x)).decoded().numpy()
    assert np.array_equal(mx(once, element), once)
    assert np.mean(once == mx(x, element)) > 0.999


@elements
def test_bit_patterns_are_the_specifications(element):
    values = lp.Microscaling(element).code_values
    codes = np.arange(len(values), dtype="uint8")
    names = {"fp8_e5m2": "float8_e5m2"}
    name = names.get(element, element.replace("fp", "float") + "fn")
    wanted = codes.view("int8") / 64 if element == "int8" else codes.view(getattr(ml_dtypes, name))
    wanted = np.float32(wanted)
    np.testing.assert_array_equal(values, np.where(np.isfinite(wanted), wanted, np.nan))


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="`element` must be one of 'int8'.*'fp4'"):
        lp.Microscaling("fp4")
    with pytest.raises(ValueError, match="`rounding`"):
        lp.Microscaling("int8", "up")
