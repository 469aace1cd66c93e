"""The portable products where a GPU multiplies in TensorFloat-32, which is emulated here."""

import numpy as np
import pytest
import tensorflow as tf
from support import assert_close, normal, spiky, uneven

import tf_lowprec as lp
from tf_lowprec import DynamicFixedPoint as Fixed
from tf_lowprec.backend import Product, Scoring, devices, portable
from tf_lowprec.backend.portable import tensor_float
from tf_lowprec.formats.layout import Layout

RECIPE = lp.Precision.with_outliers()
PRECISIONS = [
    RECIPE,
    lp.Precision.with_outliers(16),
    lp.Precision(16, 16, 16),
    lp.Precision(24, 24, 24),
]


def truncated(x):
    """Keeps 11 significant bits."""
    fraction, exponent = np.frexp(x)
    return np.ldexp(np.trunc(fraction * 2**11), exponent - 11)


@tf.custom_gradient
def matmul(a, b):
    a, b = truncated(a), truncated(b)
    return a @ b, lambda g: (tf.constant(truncated(g) @ b.T), tf.constant(a.T @ truncated(g)))


@pytest.fixture
def gpu(monkeypatch):
    """Makes the package see an accelerator. Its result switches TensorFloat-32 off and on."""
    monkeypatch.setattr(devices, "has_accelerator", lambda: True)
    before = tf.config.experimental.tensor_float_32_execution_enabled()
    tf.config.experimental.enable_tensor_float_32_execution(True)
    yield tf.config.experimental.enable_tensor_float_32_execution
    tf.config.experimental.enable_tensor_float_32_execution(before)


@pytest.mark.parametrize(
    "format, bits, count",
    [
        (Fixed(12), 11, 1),
        (Fixed(13), 12, 2),
        (Fixed(24), 23, 2),
        (RECIPE.activations, 23, 2),
        (None, 24, 3),
    ],
)
def test_the_parts_fit_and_add_up(gpu, format, bits, count):
    ends = np.arange(min(2**bits, 2**14))
    x = np.concatenate(
        [ends, 2**bits - 1 - ends, np.random.default_rng(0).integers(2**bits, size=9999)]
    )
    x = np.float32([x * 2.0**-100, x * -8.0])
    parts = np.array(tensor_float.parts(tf.constant(x), format))
    assert len(parts) == count and np.array_equal(truncated(parts), parts)
    assert np.array_equal(parts.sum(0, "float64"), x)
    assert tf.config.experimental.tensor_float_32_execution_enabled()


def test_nothing_is_split_where_products_are_float32(gpu, monkeypatch):
    gpu(False)
    assert len(tensor_float.parts(tf.ones(3), None)) == 1
    gpu(True)
    monkeypatch.setattr(devices, "has_accelerator", lambda: False)
    assert len(tensor_float.parts(tf.ones(3), None)) == 1


@pytest.mark.parametrize("is_split", [True, False])
@pytest.mark.parametrize("precision", PRECISIONS, ids=str)
def test_the_three_products_lose_no_bits(gpu, precision, is_split):
    """Without the split each of them misses the bound, which shows that the emulation works."""
    gpu(is_split)
    (of_w, of_x, of_g), layout = precision.formats, Layout.samples(2)
    product, dy = Product(matmul, "matrix", precision.formats), spiky(45, 70, seed=2)
    w = portable.split(of_w, tf.constant(uneven(60, 70, seed=1)), layout)
    x = portable.split(of_x, tf.constant(spiky(45, 60)), layout)
    by_row, by_channel, _ = portable.split_gradient(of_g, tf.constant(dy), x, w, False)
    found = [
        portable.output(product, x, w, None),
        portable.input_gradient(product, by_row, w, x.values),
        portable.weight_gradient(product, x, by_channel, w.values, tf.constant(dy)),
    ]
    (mx, ex), (mw, ew) = ([np.float64(a.values), a.exponent.numpy()] for a in (x, w))
    bulk = np.where(np.abs(mx) <= of_x.limit, mx, 0)
    both = np.concatenate([np.ldexp(bulk, ex.max()), np.ldexp(mx - bulk, ex)])
    operands = [
        (np.ldexp(mx, ex), np.ldexp(mw, ew)),
        (np.float64(by_row.decoded()), np.ldexp(mw, ew.max()).T),
        (both.T, np.concatenate([by_channel.decoded(), dy], dtype="float64")),
    ]
    for y, (a, b) in zip(found, operands, strict=True):
        # A term is rounded at most once for each term, and for each of the 8 products of parts.
        bound = (a.shape[1] + 8) * 2.0**-24 * (np.abs(a) @ np.abs(b))
        assert np.all(np.abs(y - a @ b) <= bound) == is_split


def test_attention_loses_no_bits(gpu, monkeypatch):
    """The operands are whole and so small that float32's sums of the scores are exact."""
    formats, scoring, einsum = RECIPE.formats[1:], Scoring(2.0**-16), tf.einsum

    def operand(heads, seed):
        x = np.round(4 * normal(2, 9, heads, 32, seed=seed))
        x[..., seed] = np.round(8000 * normal(2, 9, heads, seed=seed + 4))
        return portable.split(formats[0], tf.constant(x), Layout.vectors(4))

    operands, g = (operand(4, 0), operand(2, 1), operand(2, 2)), operand(4, 3)

    def results():
        y = portable.attend(scoring, operands, formats[0])
        return [y, *portable.attend_gradient(scoring, operands, g, formats, False)]

    def checked(equation, a, b):
        fits.append(all(np.array_equal(truncated(x), x) for x in (a, b)))
        return einsum(equation, truncated(a), truncated(b))

    gpu(False)
    right, fits = results(), []
    monkeypatch.setattr(tf, "einsum", checked)
    results()
    assert fits == [False] * 7
    gpu(True)
    fits.clear()
    assert_close(results(), right, 32 * 2.0**-24)
    assert fits == [True] * 28
