"""Every primitive of the `Backend` interface, on both backends, against NumPy."""

import dataclasses

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy.special import expit, logsumexp, softmax
from scipy.stats import norm
from support import assert_close, assert_same, integers, normal, ops_run, q_apart, spiky, uneven

from tf_lowprec import DynamicFixedPoint as Fixed
from tf_lowprec import _scopes
from tf_lowprec.backend import (
    Backend,
    Product,
    Scoring,
    State,
    Update,
    Window,
    native,
    notes,
    portable,
    tracing,
)
from tf_lowprec.backend.side_list import Listed
from tf_lowprec.formats.base import Encoded
from tf_lowprec.formats.layout import Layout
from tf_lowprec.layers.fusion import fused
from tf_lowprec.optimizers import adam, sgd
from tf_lowprec.updates.equations import DESCENT
from tf_lowprec.updates.lazy import spread_start

INT8 = (Fixed(8),) * 3
AXES = {"tensor": (), "row": (0,), "channel": (-1,)}


@pytest.fixture
def run(backend):
    """The implementation under test. `backend` fails the test unless its own ops ran."""
    return {"native": native, "portable": portable}[backend]


def in_a_graph(function, x):
    """Calls `function` in a trace that knows neither of the first two sizes of `x`."""
    return tf.function(function, input_signature=[tf.TensorSpec([None, None, *x.shape[2:]])])(x)


def encoded(x, per="tensor"):
    return Fixed(8, per=per).split(tf.constant(x), layout=Layout.samples(x.ndim))


def steps(x):
    """The exponents of an encoded tensor, as its steps over the largest."""
    return 2.0 ** (x.exponent.numpy() - x.exponent.numpy().max())


@pytest.mark.parametrize("implementation", [native, portable])
def test_both_have_every_primitive_and_each_is_tested_here(implementation):
    names = [name for name in dir(Backend) if not name.startswith("_")]
    assert names and all(callable(getattr(implementation, name)) for name in names)
    with open(__file__) as file:
        source = file.read()
    assert [name for name in names if f"run.{name}(" not in source] == []


@pytest.mark.parametrize("rounding", ["nearest", "dithered"])
@pytest.mark.parametrize("per", AXES)
def test_round_and_split(run, per, rounding):
    x, format, layout = uneven(5, 4, 19), Fixed(7, rounding, per=per), Layout.samples(3)
    right = np.float32(q_apart(x, AXES[per], 7, dither=rounding == "dithered", pixels=4))
    assert_same(run.round(format, tf.constant(x), None, layout), right)
    assert_same(in_a_graph(lambda x: run.round(format, x, None, layout), x), right)
    for found in (
        run.split(format, tf.constant(x), layout),
        in_a_graph(lambda x: run.split(format, x, layout), x),
    ):
        assert found.values.dtype == tf.int8
        assert found.exponent.shape == format.exponent_shape(x.shape, layout)
        assert_same(np.ldexp(np.float32(found.values), found.exponent), right)


# Shapes of weights, and their channels: a transposed convolution's, and those of some einsums.
SCATTERED = {
    "middle": ((3, 5, 24), (1,)),
    "stack": ((3, 9, 40), (0, 2)),
    "apart": ((2, 3, 2, 1100), (3, 1)),
    "reversed": ((9, 3, 5), (2, 1)),
}


@pytest.mark.parametrize("options", [{}, {"rounding": "dithered"}, {"outliers": True}], ids=str)
@pytest.mark.parametrize("name", SCATTERED)
def test_round_takes_channels_along_any_axes(run, name, options):
    (shape, axes), format = SCATTERED[name], Fixed(8, per="channel", **options)
    x, layout = tf.constant(spiky(*shape)), Layout.of_channels(len(shape), *axes)
    assert_same(run.round(format, x, None, layout), format.round(x, None, layout))


@pytest.mark.parametrize("shape", [(7, 300), (3, 2500), (40, 1)])
@pytest.mark.parametrize("per", AXES)
def test_decode(run, per, shape):
    x, layout = spiky(*shape), Layout.samples(2)
    format = Fixed(8, per=per, outliers=True)
    right = format.round(tf.constant(x), None, layout)
    parts = run.split(format, tf.constant(x), layout)
    with ops_run() as ran:
        assert_same(run.decode(parts), right)
    assert ("LowprecDecode" in ran) == (run is native)


@pytest.mark.parametrize("run", [native, portable])
def test_round_goes_by_a_given_threshold(run):
    x, threshold = normal(3, 50), np.random.default_rng(1).random((3, 50), "float32")
    step = 2.0 ** (np.frexp(np.abs(x).max())[1] - 7)
    low, fraction = np.divmod(np.abs(x) / step, 1)
    right = np.sign(x) * np.minimum(low + (fraction > threshold), 127) * step
    found = run.round(Fixed(8, "stochastic"), tf.constant(x), tf.constant(threshold), None)
    assert_same(found, np.float32(right))


def test_split_gradient_once(run):
    g, x = uneven(5, 4, 19), encoded(normal(5, 4, 3))
    for_input, for_weight, sums = run.split_gradient(Fixed(8), tf.constant(g), x, x, True)
    right = q_apart(g, ())
    assert_same([for_input.decoded(), for_weight.decoded()], [np.float32(right)] * 2)
    assert_same(sums, np.float32(right.sum((0, 1))))


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("per", ["tensor", "row"])
def test_split_gradient_for_each_product(run, per, apart):
    g, x, w = uneven(5, 4, 19), encoded(uneven(5, 4, 3), "row"), encoded(uneven(3, 19), "channel")
    format = Fixed(8, "dithered", per=per)
    found = tf.function(lambda: run.split_gradient(format, tf.constant(g), x, w, True, apart))()
    rows, channels = ((0,), (2,)) if per == "row" else ((), ())
    assert_same(found[0].decoded(), np.float32(q_apart(g * steps(w), rows, 8, True, 4)))
    assert_same(found[1].decoded(), np.float32(q_apart(g * steps(x), channels, 8, True, 4)))
    assert_close(found[2], np.float32(g.sum((0, 1), "float64")), 1e-6)


# A convolution of 7 positions by 3 taps, at a stride of 2 with "same" padding, as a matrix.
LINKS = np.float64(np.arange(7) == 2 * np.arange(4)[:, None, None] + np.arange(3)[:, None] - 1)
WINDOW = Window((2,), (1,), "same", (4,))
SAME, UP = (2, "same"), Window((2,), (1,), "same", (7,), (-1,))
VOLUME = Window((2,) * 3, (1,) * 3, "same", (4,) * 3)


def up(x, w):
    return tf.nn.conv_transpose(x, w, [len(x), 7, w.shape[1]], 2, "SAME")


def stacked(x, w):
    return tf.reshape(tf.reshape(x, [3, 6, 21]) @ w, [18, 9])


def conv(x, w):
    return keras.ops.conv(x, w, *SAME)


def depthwise(x, w):
    return keras.ops.depthwise_conv(x, w, *SAME)


# The function, kind and window, and the letters of `x`, `w` and `y`. An axis may have two.
PRODUCTS = {
    "matrix": (tf.matmul, "matrix", None, "n c,c f,n f"),
    "few rows": (tf.matmul, "matrix", None, "m c,c f,m f"),
    "few rows, transposed": (lambda x, w: x @ tf.transpose(w), "matrix", None, "m c,f c,m f"),
    "batched": (tf.matmul, "batched", None, "g n c,g c f,g n f"),
    "stacked": (stacked, "batched", None, "gn c,g c f,gn f"),
    "convolution": (conv, "convolution", WINDOW, "n i c,t c f,n o f"),
    "groups": (conv, "convolution", WINDOW, "n i gc,t c gf,n o gf"),
    "transposed": (up, "convolution", UP, "n o c,t f c,n i f"),
    "volume": (conv, "convolution", VOLUME, "m i j k g,t u v g f,m o p q f"),
    "depthwise": (depthwise, "depthwise", WINDOW, "n i c,t c e,n o ce"),
    "depth multiplier": (depthwise, "depthwise", WINDOW, "n i c,t c m,n o cm"),
}
SIZES = {"n": 6, "c": 21, "f": 9, "m": 2, "g": 3, "e": 1}
SIZES |= dict.fromkeys("ijk", 7) | dict.fromkeys("tuv", 3) | dict.fromkeys("opq", 4)


@pytest.mark.parametrize("is_fine", [False, True], ids=["per tensor", "finer"])
@pytest.mark.parametrize("name", PRODUCTS)
def test_the_three_products(run, route, name, is_fine):
    function, kind, window, letters = PRODUCTS[name]
    product = Product(function, kind, INT8, window, "transposed" in name)
    a, b, c = letters.split(",")
    rows, channels = ("row", "channel") if is_fine and name != "batched" else ("tensor", "tensor")

    def shape(own):
        return [np.prod([SIZES[letter] for letter in axis]) for axis in own.split()]

    def oracle(result, **operands):
        links = ["oti", "puj", "qvk"][: len(window.strides) if window else 0]
        values = [
            np.ldexp(np.float64(x), e).reshape([SIZES[letter] for letter in own.replace(" ", "")])
            for own, (x, e) in operands.items()
        ]
        equation = ",".join([*links, *operands]) + "->" + result
        found = np.einsum(equation.replace(" ", ""), *[LINKS] * len(links), *values, optimize=True)
        return np.float32(found).reshape(shape(result))

    def largest(x):
        return x.values, np.max(x.exponent)

    x = encoded(uneven(*shape(a)), rows)
    axes = [-2, -1] if kind == "depthwise" else [-2 if product.is_transposed else -1]
    layout = Layout.of_channels(len(shape(b)), *axes)
    w = Fixed(8, per=channels).split(tf.constant(uneven(*shape(b), seed=1)), layout=layout)
    y = oracle(c, **{a: x, b: w})
    bias, dy = normal(y.shape[-1]), uneven(*y.shape, seed=2)
    assert_same(run.output(product, x, w, tf.constant(bias)), y + bias)
    g = encoded(dy, rows)
    assert_same(run.input_gradient(product, g, w, x.values), oracle(a, **{c: g, b: largest(w)}))
    g = encoded(dy, channels)
    assert_same(run.weight_gradient(product, x, g, w.values), oracle(b, **{a: largest(x), c: g}))
    assert run.multiplier(kind, INT8).startswith("native" if route == "native" else "float32")


@pytest.mark.parametrize(
    "inputs, outputs, format",
    [
        (19, 33, Fixed(8)),
        (19, 33, Fixed(12, per="channel")),
        (2050, 1100, Fixed(8, per="channel", outliers=True)),  # The native op takes it in bands.
    ],
)
def test_rounded_weight_gradient_and_the_update_that_reads_it(run, inputs, outputs, format):
    """The operands are small integers and a few outliers, so that all sums are exact."""
    x, g = (
        np.float32(np.round(20 * normal(7, inputs))),
        np.float32(np.round(20 * normal(7, outputs, seed=1))),
    )
    x[:, 3], g[2, -1], g[5, 1] = 2**11, 2**9, -(2**9)
    by_row = Fixed(8, per="row", outliers=True)
    product, layout = Product(tf.matmul, "matrix", (Fixed(8), by_row, by_row)), Layout.vectors(2)
    operands = listed(x, [7, 1]), listed(g, [1, outputs])
    weight = tf.Variable(tf.zeros((inputs, outputs)))

    @tf.function
    def step():
        like = tf.zeros(weight.shape, tf.int8)
        with _scopes.holding(tracing.updates_at_once, True):
            dw = run.rounded_weight_gradient(
                format, layout, product, *operands, like=like, unrounded=g
            )
        assert (notes.parts_of(dw) is not None) == (run is native)
        descent = Update(DESCENT, spread_start, "sgd", None, None, 16, layout)
        run.update(
            descent, State(Encoded(weight), None, {}), dw, tf.constant([0, 0.5, 0, 1]), None, False
        )
        return dw

    right = format.round(tf.constant(x.T @ g), None, layout)
    assert_same([step(), -weight], [right, right])


def listed(x, exponent_shape):
    """Whole numbers as mantissas of 8 bits, with the larger ones in a list."""
    places = np.flatnonzero(abs(x) > 127)
    outliers = places << 24 | np.int64(x.flat[places]) & 0xFFFFFF
    bulk = np.int8(np.where(abs(x) > 127, 0, x))
    return Listed(tf.constant(bulk), tf.zeros(exponent_shape, tf.int32), tf.constant(outliers))


@pytest.mark.parametrize("run", [native, portable])
def test_any_other_product_is_multiplied_in_float(run):
    x, w = encoded(normal(4, 5)), encoded(normal(4, 5, seed=1))
    product = Product(tf.multiply, "other", INT8)
    assert_same(run.output(product, x, w, None), x.decoded().numpy() * w.decoded().numpy())
    assert run.multiplier("other", INT8) == "float32"


def update_of(equations, per, layout=None):
    weights, state, layout = Fixed(8, per=per), Fixed(16, per=per), layout or Layout.vectors(2)
    return Update(equations, spread_start, equations.kernel, weights, state, 16, layout)


def stored(x, format, layout=None):
    return Encoded(*map(tf.Variable, format.split(tf.constant(x), layout=layout)))


def momentum(g, k, store, m):
    return -store(0, k[1] * m - k[0] * g)


def adam_step(g, k, store, m, root, largest=None):
    m, root = store(0, m + (g - m) * k[1]), store(1, np.sqrt(root**2 + (g * g - root**2) * k[2]))
    root = root if largest is None else store(2, np.maximum(largest, root))
    return k[0] * m / (root + k[3])


# Powers of two, with which a fused multiply-add gives the same bits as a product and a sum.
ADAM = [2.0**-4, 2.0**-3, 2.0**-2, 2.0**-20]
EQUATIONS = {
    "sgd": (DESCENT, [2.0**-6], lambda g, k, store: k[0] * g),
    "momentum": (sgd._MOMENTUM, [2.0**-6, 0.5], momentum),
    "nesterov": (
        sgd._NESTEROV,
        [2.0**-6, 0.5],
        lambda g, k, *m: k[0] * g + k[1] * momentum(g, k, *m),
    ),
    "adam": (adam._ADAM, ADAM, adam_step),
    "amsgrad": (adam._AMSGRAD, ADAM, adam_step),
}


WEIGHTS = {"tensor": ((9, 40), ()), "channel": ((9, 40), (1,)), **SCATTERED}


@pytest.mark.parametrize(
    "name, kind",
    [(name, kind) for name in EQUATIONS for kind in ("tensor", "channel")]
    + [("adam", kind) for kind in SCATTERED],
)
def test_update(run, name, kind):
    equations, own, oracle = EQUATIONS[name]
    (shape, axes), decay, threshold = WEIGHTS[kind], 2.0**-7, 0.25
    layout = Layout.of_channels(len(shape), *axes or [-1])
    update = update_of(equations, "channel" if axes else "tensor", layout)
    slots = {
        key: stored(np.abs(normal(*shape, seed=3 + i)) + 0.5, update.state, layout)
        for i, key in enumerate(equations.slots)
    }
    weight = stored(normal(*shape), update.weights, layout)
    rest = tf.Variable(np.int16(4000 * normal(*shape, seed=1)))
    state = State(weight, Encoded(rest, tf.Variable(weight.exponent - 15)), slots)
    theta, acc, *before = (x.decoded().numpy() for x in (*state[:2], *slots.values()))
    g, after = normal(*shape, seed=2), {}

    def step_of(x, bits):
        top = np.abs(x).max(tuple(set(range(x.ndim)) - set(axes)), keepdims=True)
        return np.float32(2.0 ** (np.frexp(top)[1] - bits + 1))

    def store(index, x):
        low, fraction = np.divmod(np.abs(x) / step_of(x, 16), 1)
        after[index] = np.sign(x) * np.minimum(low + (fraction > threshold), 32767) * step_of(x, 16)
        return after[index]

    t = (theta - acc) - (oracle(g, own, store, *before) + theta * np.float32(decay))
    new, fine = np.float32(q_apart(t, axes)), step_of(t, 8) * 2**-15
    right = [new, np.clip(np.rint((new - t) / fine), -32767, 32767) * fine, *after.values()]
    coefficients = tf.constant([decay, threshold, 0, *own])
    for gradient, is_finite in [(g, True), (g * np.nan, False)]:
        assert (
            run.update(update, state, tf.constant(gradient), coefficients, None, True) == is_finite
        )
        assert_same([x.decoded() for x in (*state[:2], *slots.values())], right)


@pytest.mark.parametrize("per", ["tensor", "channel"])
def test_spread_and_the_first_step(run, per):
    update = update_of(DESCENT, per)
    weight = stored(uneven(9, 40), update.weights)
    theta, mantissas = weight.decoded().numpy(), np.abs(weight.values.numpy())
    pattern = (40503 * np.arange(9)[:, None] + 27145 * np.arange(40)) % 65536
    shift = np.sum((theta + 0).view("int32").astype("int64") % 65521 * (pattern + 1)) % 65521
    right = np.clip(np.rint(((pattern + shift) % 65536 + 0.5) / 2 - 16384), -16383, 16383)
    holds_exponent = (mantissas == 64) & (mantissas.max(0 if per == "channel" else None) == 64)
    right = Encoded(np.int16(np.where(holds_exponent, 0, right)), weight.exponent.numpy() - 15)
    assert_same(run.spread(update, weight), right)

    state = State(weight, Encoded(*(tf.Variable(np.zeros_like(x)) for x in right)), {})
    run.update(update, state, tf.ones((9, 40)), tf.constant([0.0, 0, 1, 0]), None, True)
    assert_same(state.accumulator, right)


@pytest.mark.native
@pytest.mark.parametrize("name", SCATTERED)
def test_the_native_start_and_compact_update_take_channels_along_any_axes(name):
    shape, axes = SCATTERED[name]
    layout = Layout.of_channels(len(shape), *axes)
    update = update_of(adam._COMPACT, "channel", layout)
    options = {"state": adam._COMPACT.byte_floats, "accumulator_bits": 8, "unbiased": True}
    update = dataclasses.replace(update, **options)
    weight, g = stored(uneven(*shape), update.weights, layout), tf.constant(uneven(*shape, seed=1))
    start, coefficients = spread_start(weight, update), tf.constant([0, 0.25, 1, *ADAM])

    def zeros(*like):
        return Encoded(*(tf.Variable(np.zeros_like(x)) for x in like))

    slots = {key: zeros(weight.values, np.int32(0)) for key in adam._COMPACT.slots}
    right = update.apply(update, State(weight, start, slots), g, coefficients, None)
    state = State(weight, zeros(*start), slots)
    with ops_run() as ran:
        assert native.update(update, state, g, coefficients, None, True)
    assert ran & {"LowprecUpdate", "LowprecUpdateCopies"}
    assert "LowprecSpread" in ran or name == "reversed"  # There the update's own op spreads.
    assert_same(*([x.decoded() for x in each.parts().values()] for each in (state, right)))


@pytest.mark.parametrize("is_first", [0, 1])
def test_a_start_that_keeps_its_shares_takes_the_weight_s_steps(run, is_first):
    """The accumulator holds a quarter of a step, in steps that are eight times too large."""
    format, layout = Fixed(8, per="channel"), Layout.vectors(2)
    parts = [
        np.int8([[100, -90]]),
        np.int32([[-7, -4]]),
        np.int8([[32, 32]]),
        np.int32([[-11, -8]]),
    ]
    w, exponent, acc, finer = map(tf.Variable, parts)
    state = State(Encoded(w, exponent), Encoded(acc, finer), {})
    update = Update(DESCENT, spread_start, "sgd", format, None, 8, layout, keeps_shares=True)
    run.update(update, state, tf.zeros((1, 2)), tf.constant([0, 0.5, is_first, 1]), None, True)
    right = ([[100, -90]], [[32, 32]]) if is_first else ([[98, -92]], [[0, 0]])
    assert_same([w, acc, finer], [*map(np.int8, right), np.int32([[-14, -11]])])


def test_spread_takes_a_weight_that_rounds_to_zero_for_zero(run):
    """A float weight can lie off its grid, and a small negative one rounds to -0."""
    update, theta = update_of(DESCENT, "tensor"), np.float32(q_apart(normal(9, 40), ()))
    found = [
        run.spread(
            update, Encoded(tf.constant(np.where(np.arange(40) % 2, small, theta), "float32"))
        )
        for small in (0.0, -1e-6)
    ]
    assert_same(*found)


@pytest.mark.parametrize("run", [native, portable])
def test_equations_need_no_kernel(run):
    equations = dataclasses.replace(DESCENT, decrement=lambda g, k: k[0] * tf.sign(g), kernel=None)
    update, g = update_of(equations, "tensor"), normal(3, 4)
    state = State(stored(np.full((3, 4), 1.5, "float32"), update.weights), None, {})
    assert run.update(update, state, tf.constant(g), tf.constant([0, 0, 0, 0.25]), None, False)
    assert_same(state.weight.decoded(), 1.5 - 0.25 * np.sign(g))


def with_gradients(function, inputs, dy):
    inputs = list(map(tf.constant, inputs))
    with tf.GradientTape() as tape:
        tape.watch(inputs)
        results = tf.nest.flatten(function(*inputs))
    return results, tape.gradient(results[0], inputs, tf.constant(dy))


def tanh_gelu(x):
    return x * (1 + np.tanh(np.sqrt(2 / np.pi) * (x + 0.044715 * x**3))) / 2


def with_slope(function, x):
    x = np.float64(x)
    return function(x), (function(x + 1e-6) - function(x - 1e-6)) / 2e-6


# Each activation's values and slopes, and the bits that the native and the portable backend keep.
ORACLES = {
    "relu": (lambda x: (np.maximum(x, 0), x > 0), (1, 8)),
    "relu6": (lambda x: (np.clip(x, 0, 6), (x > 0) & (x < 6)), (1, 8)),
    "gelu": (lambda x: (x * norm.cdf(x), norm.cdf(x) + x * norm.pdf(x)), (8, 32)),
    "tanh_gelu": (lambda x: with_slope(tanh_gelu, x), (8, 32)),
    "silu": (lambda x: with_slope(lambda x: x * expit(x), x), (8, 32)),
}


@pytest.mark.parametrize("activation", fused.ACTIVATIONS, ids=lambda a: a.kernel)
def test_activate(run, activation):
    x, dy = np.round(8 * normal(7, 300)) / 2, normal(7, 300, seed=1)  # Some lie on the kinks.
    y, slope = ORACLES[activation.kernel][0](x)
    found = with_gradients(lambda x: run.activate(activation, x), [x], dy)
    if activation.step is None:
        assert_same(found, [y, dy * slope])
    else:  # These inputs lie on the grid of the byte that is kept, or beyond its range.
        assert_close(found[0], [y], 1e-6)
        # SiLU's slope nears 0 and 1 slowly, and is still 3e-4 away at the end of that range.
        most = {"gelu": 1e-6, "tanh_gelu": 1e-5, "silu": 3e-4}[activation.kernel]
        assert_close(found[1], [dy * slope], most)
    (y,), _ = with_gradients(lambda x: run.activate(activation, x), [x * np.nan], dy)
    assert np.isnan(y).all()
    assert run.kept_bits(activation) == ORACLES[activation.kernel][1][run is portable]


@pytest.mark.parametrize("rate", [0.1, 0.75])
def test_dropout(run, rate):
    x, dy, seed = normal(77, 501), normal(77, 501, seed=1), tf.constant([7, -3])
    factors = (
        np.float32(1 / (1 - rate)) * (tf.random.stateless_uniform(x.shape, seed) >= rate).numpy()
    )
    found = with_gradients(lambda x: run.dropout(x, rate, seed), [x], dy)
    assert_same(found, [x * factors, dy * factors])


def test_max_pool(run):
    x, dy = normal(2, 6, 9, 21), normal(2, 3, 3, 21, seed=1)
    windows = x.reshape(2, 3, 2, 3, 3, 21)
    y = windows.max((2, 4), keepdims=True)
    dx = np.where(windows == y, dy.reshape(y.shape), 0).reshape(x.shape)
    window = Window((2, 3), (1, 1), "valid", (3, 3))
    found = with_gradients(lambda x: run.max_pool(x, (2, 3), window), [x], dy)
    assert_same(found, [y.reshape(dy.shape), dx])


def test_batch_norm(run):
    x, gamma, beta, dy = uneven(6, 5, 21) + 3, normal(21), normal(21, seed=1), normal(6, 5, 21)
    mean, variance = np.float64(x).mean((0, 1)), np.float64(x).var((0, 1))
    n = (x - mean) / np.sqrt(variance + 1e-3)
    dx = gamma / np.sqrt(variance + 1e-3) * (dy - dy.mean((0, 1)) - n * (dy * n).mean((0, 1)))
    found = with_gradients(lambda *a: run.batch_norm(*a, 1e-3), [x, gamma, beta], dy)
    assert_close(
        found, [n * gamma + beta, mean, variance, dx, (dy * n).sum((0, 1)), dy.sum((0, 1))]
    )
    assert run.kept_bits("batch_norm") == (16 if run is native else 32)


@pytest.mark.slow
def test_higher_derivatives_of_the_portable_batch_norm():
    """TensorFlow's fused op has a third derivative of its own, which is not exact."""
    x, direction, gamma = normal(3, 8, 16), normal(3, 8, 16, seed=1), tf.ones(16)

    def formula(x):
        centred = x - tf.reduce_mean(x, (0, 1))
        return centred * tf.math.rsqrt(tf.reduce_mean(centred**2, (0, 1)) + 1e-3) + 1

    def backward(f, x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            y = f(x) ** 2
        return tape.gradient(y, x, tf.cast(direction, x.dtype))

    def derivatives(f, x):
        with tf.autodiff.ForwardAccumulator(x, tf.cast(direction, x.dtype)) as forward:
            first = backward(f, x)
        return forward.jvp(first), backward(lambda x: backward(lambda x: backward(f, x), x), x)

    found = tf.function(derivatives, autograph=False)(
        lambda x: portable.batch_norm(x, gamma, gamma, 1e-3)[0], tf.constant(x)
    )
    assert_close(found, derivatives(formula, tf.constant(x, tf.float64)), 1e-5)


def as_root_bytes(x):
    """What a native layer keeps of each row: the roots of the magnitudes, in 127 steps."""
    step = np.abs(x).max(-1, keepdims=True) / 127**2
    return np.sign(x) * np.rint(np.sqrt(np.abs(x) / step)) ** 2 * step


def assert_near(found, right, most):
    """Compares norms, which a few values that round the other way hardly change."""
    for a, b in zip(*map(keras.tree.flatten, (found, right)), strict=True):
        error = float(np.linalg.norm(a - b) / np.linalg.norm(b))
        assert a.shape == b.shape and error < most


@pytest.mark.parametrize("kernel", [None, "gelu", "tanh_gelu", "silu"])
def test_gate(run, kernel):
    x, other, dy = 2 * normal(3, 5, 77), uneven(3, 5, 77), normal(3, 5, 77, seed=1)
    activation = next((known for known in fused.ACTIVATIONS if known.kernel == kernel), None)
    curve = ORACLES[kernel][0] if kernel else lambda x: (x, 1)
    kept = as_root_bytes if run is native else np.float64
    y, gradients = with_gradients(lambda *a: run.gate(activation, *a), [x, other], dy)
    assert_close(y, [curve(x)[0] * other], 1e-6)
    values, slopes = curve(kept(x))
    assert_near(gradients, [dy * kept(other) * slopes, dy * values], 3e-4)


@pytest.mark.parametrize("is_centred", [True, False])
def test_layer_norm(run, is_centred):
    x, gamma, beta, dy = spiky(6, 5, 77) + 3, normal(77), normal(77, seed=1), normal(6, 5, 77)
    centred = np.float64(x) - is_centred * np.float64(x).mean(-1, keepdims=True)
    deviation = np.sqrt(np.mean(centred**2, -1, keepdims=True) + 1e-3)
    y, gradients = with_gradients(
        lambda *a: run.layer_norm(*a, 1e-3, is_centred), [x, gamma, beta], dy
    )
    assert_close(y, [centred / deviation * gamma + beta], 1e-6)
    z, g = (as_root_bytes if run is native else np.float64)(centred / deviation), dy * gamma
    dx = g - is_centred * g.mean(-1, keepdims=True) - z * (g * z).mean(-1, keepdims=True)
    assert_near(gradients, [dx / deviation, (dy * z).sum((0, 1)), dy.sum((0, 1))], 3e-4)
    assert run.kept_bits("layer_norm") == (8 if run is native else 32)


@pytest.mark.parametrize("leading", [(1, 5, 1), (3, 1, 2)])
def test_rotate(run, leading):
    x, dy = normal(3, 5, 2, 38), normal(3, 5, 2, 38, seed=1)
    cosines, sines = (normal(*leading, 38, seed=seed) for seed in (2, 3))
    turn = np.kron(np.float32([[0, 1], [-1, 0]]), np.eye(19, dtype="float32"))
    tables = tf.constant(cosines), tf.constant(sines)
    y, gradients = with_gradients(lambda x: run.rotate(x, *tables), [x], dy)
    assert_same(y, [x * cosines + x @ turn * sines])
    assert_same(gradients, [dy * cosines + (dy * sines) @ turn.T])


def test_cross_entropy(run):
    logits, labels, dy = 10 * normal(9, 2500), integers(2500, 9), normal(9)
    logits[:, (labels[0] + 1) % 2500] = -np.inf
    logits[3, [1100, 1500, 2400]] = 99  # The first of equal logits is the best.
    losses = logsumexp(np.float64(logits), 1) - logits[range(9), labels]
    gradient = (softmax(np.float64(logits), 1) - np.eye(2500)[labels]) * dy[:, None]
    found = with_gradients(lambda x: run.cross_entropy(x, tf.constant(labels)), [logits], dy)
    assert_close(found, [losses, gradient], 1e-6)
    with pytest.raises(tf.errors.InvalidArgumentError, match="outside the valid range"):
        run.cross_entropy(tf.constant(logits), tf.constant(labels + 2500))
    scales, best = run.softmax_scales(tf.constant(logits))
    assert best.numpy().tolist() == logits.argmax(1).tolist()
    assert_close([tf.math.log(scales[:, 1]) + scales[:, 0]], [logsumexp(logits, 1)], 1e-6)
    some = tf.constant(logits[:, 1000:1700]), tf.constant(labels - 1000, tf.int64)
    found = run.cross_entropy_gradient(*some, scales, tf.constant(dy))
    np.testing.assert_allclose(found, gradient[:, 1000:1700], atol=1e-6)


QUERIES, KEYS = 70, 83
CAUSAL = np.tri(QUERIES, KEYS, dtype=bool)[None, None]
PADDING = (np.arange(KEYS) < np.c_[[KEYS, 0]])[:, None, None]  # The second sample is all padding.
SCORINGS = {
    "plain": {},
    "causal": {"mask": CAUSAL, "fill": -1e9, "dropout": (0.25, np.int32([7, -3]))},
    "padded": {"mask": PADDING, "fill": -1e30, "keeps": CAUSAL, "gain": 3.0},
    "biased": {"cap": 2.0, "bias": normal(1, 4, QUERIES, KEYS), "mask": CAUSAL, "fill": -1.0},
}
OF_ATTENTION = {
    "per tensor": (Fixed(8), Fixed(7)),
    "per row": (Fixed(6, per="row"), Fixed(8, "dithered", per="row")),
    "outliers": (
        Fixed(8, per="row", outliers=True),
        Fixed(8, "dithered", per="row", outliers=True),
    ),
}


# So many heads of the queries share one of the keys. With 13, three tasks share that head too.
ATTENDED = {name: (steps, 2) for name, steps in SCORINGS.items()} | {
    "in parts": (SCORINGS["causal"], 13)
}


@pytest.mark.parametrize("formats", OF_ATTENTION.values(), ids=OF_ATTENTION)
@pytest.mark.parametrize(("steps", "sharing"), ATTENDED.values(), ids=ATTENDED)
def test_attention(run, steps, sharing, formats):
    def rounded(x, format):
        axes, dither = (0, 1, 2) * (format.per == "row"), format.rounding == "dithered"
        return q_apart(x, axes, format.bits, dither, outliers=format.outliers)

    heads = 2 * sharing
    shapes = (2, QUERIES, heads, 24), (2, KEYS, 2, 24), (2, KEYS, 2, 19), (2, QUERIES, heads, 19)
    given = [normal(*shape, seed=i) for i, shape in enumerate(shapes)]
    given = [x * np.where(normal(*x.shape, seed=9) > 2.2, 6, 1).astype("float32") for x in given]
    own = [formats[0]] * 3 + [formats[1]]
    q, k, v, dy = map(rounded, given, own)
    k, v = np.repeat(k, sharing, 2), np.repeat(v, sharing, 2)
    s, slopes = 2**-5 * np.einsum("bqhd,bkhd->bhqk", q, k), 2**-5
    if cap := steps.get("cap"):
        s, slopes = cap * np.tanh(s), slopes * cap / np.cosh(s) ** 2
    mask, factors = steps.get("mask", True), steps.get("keeps", 1) * steps.get("gain", 1)
    p = softmax(np.where(mask, s + steps.get("bias", 0), steps.get("fill", 0)), -1)
    if "dropout" in steps:
        rate, seed = steps["dropout"]
        factors = (tf.random.stateless_uniform(s.shape, seed) >= rate).numpy() / (1 - rate)
    w, dp = rounded(p * factors, formats[0]), np.einsum("bqhd,bkhd->bhqk", dy, v) * factors
    dbias = (dp - np.sum(dp * p, -1, keepdims=True)) * p * mask
    ds = rounded(dbias * slopes, formats[1])
    dk, dv = (np.einsum("bhqk,bqhd->bkhd", *pair) for pair in ((ds, q), (w, dy)))
    right = [np.einsum("bhqk,bkhd->bqhd", *pair) for pair in ((w, v), (ds, k))]
    right += [x.reshape(2, KEYS, 2, sharing, -1).sum(3) for x in (dk, dv)] + [dbias] * (
        "bias" in steps
    )

    tensors = {name: tf.constant(x) for name, x in steps.items() if isinstance(x, np.ndarray)}
    scoring = Scoring(2**-5, **steps | tensors)
    *operands, g = (
        run.split(format, tf.constant(x), Layout.vectors(4))
        for x, format in zip(given, own, strict=True)
    )
    y = run.attend(scoring, operands, formats[0])
    assert_near(
        [y, *run.attend_gradient(scoring, operands, g, formats, "bias" in steps)], right, 5e-4
    )
