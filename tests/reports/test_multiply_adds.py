"""The integer share of the multiply-adds, against counts made by hand."""

import keras
import pytest
from keras import layers as L
from keras import ops
from support import PAPER

import tf_lowprec as lp
from tf_lowprec.reports.multiply_adds import integer_share

pytestmark = pytest.mark.native

# A layer, the shape of its input, its multiply-adds, and the size of its result.
LAYERS = {
    "dense": (lambda: L.Dense(5), (3, 7), 3 * 7 * 5, 15),
    "einsum": (lambda: L.EinsumDense("abc,cde->abde", (3, 2, 4)), (3, 7), 3 * 7 * 8, 24),
    "convolution": (lambda: L.Conv2D(5, 3), (6, 6, 2), 16 * 9 * 2 * 5, 80),
    "depthwise": (lambda: L.DepthwiseConv2D(3), (6, 6, 2), 16 * 9 * 2, 32),
    "transposed": (lambda: L.Conv2DTranspose(5, 3), (2, 2, 4), 4 * 4 * 9 * 5, 80),
    "recurrent": (lambda: L.SimpleRNN(5), (3, 7), 3 * (7 + 5) * 5, 5),
}


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_in_float_before_an_integer_head(name):
    make, shape, own, size = LAYERS[name]
    layer = make()
    source = keras.Sequential([keras.Input(shape), layer, L.Flatten(), L.Dense(2)])
    model = lp.quantize_model(source, PAPER, engine="integer", overrides={layer.name: None})
    assert integer_share(model) == pytest.approx(2 * size / (own + 2 * size))
    assert integer_share(source) == 0


@pytest.mark.parametrize("name", list(LAYERS)[:4])
def test_an_integer_layer_before_a_head_in_float(name):
    make, shape, own, size = LAYERS[name]
    source = keras.Sequential([keras.Input(shape), make(), L.Flatten(), L.Dense(2, name="head")])
    model = lp.quantize_model(source, PAPER, engine="integer", overrides={"head": None})
    assert integer_share(model) == pytest.approx(own / (own + 2 * size))


@pytest.mark.parametrize("weights, is_known", [(ops.softmax, True), (ops.sigmoid, False)])
def test_attention_at_a_free_length(weights, is_known):
    x = keras.Input((None, 8))
    q, k, v = (L.Dense(n)(x) for n in (4, 4, 6))
    y = ops.einsum("bqk,bkd->bqd", weights(ops.einsum("bqd,bkd->bqk", q, k)), v)
    model = lp.quantize_model(
        keras.Model(x, L.Dense(2, name="head")(y)),
        PAPER,
        engine="integer",
        overrides={"head": None},
    )
    dense, attention, head = 128 * 8 * 14, 128 * 128 * 10, 128 * 6 * 2
    share = (dense + attention * is_known) / (dense + attention + head)
    assert integer_share(model) == pytest.approx(share)


def test_no_share_without_a_product_or_a_sample():
    assert integer_share(keras.Sequential([keras.Input((4,)), L.ReLU()])) is None
    assert integer_share(keras.Sequential([L.Dense(3)])) is None
