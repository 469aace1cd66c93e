"""The three products with outliers, against NumPy's in float64.

The native ones equal those bit for bit. The portable ones do so wherever float32 sums are exact.
"""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers as L
from support import (
    assert_close,
    assert_same,
    exponents_apart,
    forward_backward,
    integers,
    normal,
    on_each_op,
    ops_run,
    products_in,
    q_apart,
    spiky,
    uneven,
)

import tf_lowprec as lp

RECIPE = lp.Precision.with_outliers()
WIDE = lp.Precision(*lp.Precision.with_outliers(16).formats[:2], RECIPE.gradients)


def links(size, taps, stride, padding="same", dilation=1):
    """Marks which input each output reads at each tap."""
    reach = (taps - 1) * dilation
    outputs = -(-(size - reach * (padding == "valid")) // stride)
    before = {"same": max((outputs - 1) * stride + reach + 1 - size, 0) // 2, "causal": reach}
    sources = stride * np.arange(outputs)[:, None] + dilation * np.arange(taps)
    sources -= before.get(padding, 0)
    return np.float64(sources[..., None] == np.arange(size))


def oracle(letters, others, x, w, g, bits, route):
    """The least and the largest values of `y`, `dx` and `dw` that the route may give.

    The first axis of `x` has the rows, and the last of `w` the channels.
    """
    a, b, c, *rest = letters.split(",")

    def product(equation, step, *pairs):
        """Sums the products of the pairs. Only the first pair's are whole numbers of `step`."""

        def sums(f):
            operands = ([*others, f(first), f(second)] for first, second in pairs)
            return [np.einsum(",".join([*rest, equation]), *x, optimize=True) for x in operands]

        total, sizes, terms = (
            sum(sums(np.float64)),
            sums(np.abs),
            sum(sums(lambda x: 1.0 * (x != 0))),
        )
        is_exact = (sizes[0] <= 2**24 * step) & (sum(sizes[1:]) == 0) | (route == "native")
        # In any order, a term is rounded at most once for each term of its sum.
        error = np.where(is_exact, 0, ((1 + 2.0**-24) ** terms - 1) * sum(sizes))
        return np.float32([total - error, total + error])

    def rounded(g, axes):
        step = 2.0 ** exponents_apart(g, axes, outliers=True, dither=True)[0]
        return q_apart(g, axes, 8, True, int(np.prod(g.shape[1:-1])), outliers=True), step

    xq, sx = q_apart(x, (0,), bits, outliers=True), 2.0 ** exponents_apart(x, (0,), bits, True)[0]
    sw = 2.0 ** exponents_apart(w, (-1,), bits)[0]
    bulk = np.where(np.abs(xq / sx) < 2 ** (bits - 1), xq, 0)
    assert np.any(bulk != xq)
    (by_row, sr), (by_channel, sc) = rounded(g * sw.ravel(), (0,)), rounded(g * sx, (-1,))
    y = product(f"{a},{b}->{c}", sx * sw.ravel(), (xq, w))
    dx = product(f"{c},{b}->{a}", sr, (by_row, w / sw))
    dw = product(f"{a},{c}->{b}", sc.ravel(), (bulk / sx, by_channel), (xq - bulk, g))
    return y, dx, np.float32([q_apart(bound, (-1,), outliers=True) for bound in dw])


def assert_within(found, bounds):
    for values, (least, largest) in zip(found, bounds, strict=True):
        values = np.reshape(values, least.shape)
        assert_same(values, np.clip(values, least, largest))


def run(layer, x, g, graph=False, **kwargs):
    def step(x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            y = layer(x, **kwargs)
        return y, *tape.gradient(y, [x, layer.trainable_weights[-1]], tf.constant(g))

    signature = [tf.TensorSpec((None, *x.shape[1:]))]
    return tf.function(step, signature)(x) if graph else step(tf.constant(x))


WINDOW = {"padding": "same", "use_bias": False}
# The layer and its input's shape; then the oracle's letters, links and shape of the kernel.
CASES = {
    "dense": (lambda: L.Dense(70, use_bias=False), (45, 130), "nc,cf,nf", [], (130, 70)),
    "einsum": (lambda: L.EinsumDense("nc,chd->nhd", (5, 8)), (45, 130), "nc,cf,nf", [], (130, 40)),
    "conv1d": (
        lambda: L.Conv1D(19, 3, strides=2, **WINDOW),
        (6, 21, 18),
        "nic,tcf,nof,oti",
        [links(21, 3, 2)],
        (3, 18, 19),
    ),
    "dilated": (
        lambda: L.Conv1D(19, 3, dilation_rate=2, **WINDOW),
        (6, 21, 18),
        "nic,tcf,nof,oti",
        [links(21, 3, 1, "same", 2)],
        (3, 18, 19),
    ),
    "valid": (
        lambda: L.Conv1D(19, 4, strides=3, use_bias=False),
        (6, 21, 18),
        "nic,tcf,nof,oti",
        [links(21, 4, 3, "valid")],
        (4, 18, 19),
    ),
    "conv2d": (
        lambda: L.Conv2D(20, (3, 2), strides=(1, 2), **WINDOW),
        (5, 6, 7, 3),
        "nijc,stcf,nopf,osi,ptj",
        [links(6, 3, 1), links(7, 2, 2)],
        (3, 2, 3, 20),
    ),
    "depthwise": (
        lambda: L.DepthwiseConv2D(3, strides=2, **WINDOW),
        (5, 6, 7, 18),
        "nijc,stc,nopc,osi,ptj",
        [links(6, 3, 2), links(7, 3, 2)],
        (3, 3, 18),
    ),
}


@pytest.mark.parametrize(
    "precision, graph", [(RECIPE, False), (RECIPE, True), (WIDE, False)], ids=["8", "graph", "16"]
)
@pytest.mark.parametrize("name", CASES)
def test_the_three_products(route, engine, name, precision, graph):
    make, shape, letters, others, kernel = CASES[name]
    layer, x = make(), spiky(*shape)
    layer.build(shape)
    layer.set_weights([uneven(*layer.kernel.shape, seed=1)])
    g = spiky(*layer.compute_output_shape(shape), seed=2)
    found = run(lp.QuantizeWrapper(layer, precision, engine), x, g, graph)
    w, g = np.float64(layer.kernel.numpy()).reshape(kernel), g.reshape(*g.shape[: x.ndim - 1], -1)
    assert_within(found, oracle(letters, others, x, w, g, precision.weights.bits, route))


def test_a_causal_convolution_has_an_exponent_for_each_step(engine):
    layer, x = L.Conv1D(19, 3, padding="causal", dilation_rate=2, use_bias=False), spiky(6, 21, 18)
    y = lp.QuantizeWrapper(layer, RECIPE, engine)(x)
    operands = q_apart(x, (0, 1), outliers=True), layer.kernel.numpy(), links(21, 3, 1, "causal", 2)
    assert_close(y, np.einsum("nic,tcf,oti->nof", *operands), 1e-6)


@pytest.mark.parametrize("name", ["dense", "conv1d"])
def test_the_three_products_under_xla(name):
    """XLA counts the outliers in slices, and multiplies them in a second dense product."""
    make, shape, letters, others, kernel = CASES[name]
    layer, x = make(), spiky(*shape)
    layer.build(shape)
    layer.set_weights([uneven(*kernel, seed=1)])
    g, wrapped = (
        spiky(*layer.compute_output_shape(shape), seed=2),
        lp.QuantizeWrapper(layer, RECIPE, "integer"),
    )
    wrapped.build(shape)
    found = tf.function(lambda: run(wrapped, x, g), jit_compile=True)()
    w = np.float64(layer.kernel.numpy())
    assert_within(found, oracle(letters, others, x, w, g, 8, "portable"))


@pytest.mark.parametrize("tied, bits", [(True, 8), (True, 16), (False, 8)])
def test_the_head_of_a_reversible_embedding(route, engine, tied, bits):
    layer, x, g = L.ReversibleEmbedding(150, 70, tie_weights=tied), spiky(45, 70), spiky(45, 150)
    layer.build()
    layer.set_weights([uneven(*w.shape, seed=1) for w in layer.weights])
    precision = WIDE if bits == 16 else RECIPE
    y, dx, dw = run(lp.QuantizeWrapper(layer, precision, engine), x, g, reverse=True)
    w = np.float64(layer.embeddings.numpy().T if tied else layer.reverse_embeddings.numpy())
    bounds = oracle("nc,cf,nf", [], x, w, g, bits, route)
    assert_within([y, dx, np.transpose(dw) if tied else dw], bounds)


def test_a_reversible_embedding_keeps_its_mask_and_its_cap(engine):
    def make():
        options = {"embeddings_initializer": "he_normal", "mask_zero": True, "logit_soft_cap": 0.3}
        ids, table = keras.Input((5,), dtype="int32"), L.ReversibleEmbedding(40, 16, **options)
        return keras.Model(ids, table(L.GlobalAveragePooling1D()(table(ids)), reverse=True))

    source, ids = make(), integers(39, 6, 5) + 1
    ids[:, 2:] = 0
    model = lp.quantize_model(source, RECIPE, engine=engine)
    for found, right in zip(*(forward_backward(m, ids)[::2] for m in (model, source)), strict=True):
        assert_close(found, right, 0.03)


def test_a_sparse_row_does_not_spoil_the_gradient_of_the_weight(route):
    """A row with one value has a step 65,536 times finer than its neighbours'."""
    x, g = normal(64, 40), normal(64, 8, seed=1)
    x[::2, 1:] = 0
    layer = lp.QuantizeWrapper(L.Dense(8, use_bias=False), RECIPE, "integer")
    assert_close(run(layer, x, g)[2], x.T @ g, 0.03)


@pytest.mark.native
@pytest.mark.parametrize("name", CASES)
def test_the_bulk_is_int8_in_all_three_products(name):
    make, shape, *_ = CASES[name]
    layer = lp.QuantizeWrapper(make(), RECIPE, "integer")
    layer.build(shape)
    graph = tf.function(lambda: forward_backward(layer, spiky(*shape))).get_concrete_function()
    ops = [op for op in graph.graph.get_operations() if "A" in op.node_def.attr]
    assert [(op.get_attr("A"), op.get_attr("B")) for op in ops] == [(tf.int8, tf.int8)] * 3


def attention():
    x = keras.Input((None, 40))
    return keras.Model(x, L.MultiHeadAttention(2, 20)(x, x, use_causal_mask=True))


def one(layer):
    return lambda: keras.Sequential([keras.Input((None, 40)), layer()])


MODELS = {
    "attention": attention,
    "dense": one(lambda: L.Dense(9, "tanh")),
    "groups": one(lambda: L.Conv1D(8, 2, groups=2)),
    "dilated": one(lambda: L.Conv1D(8, 2, dilation_rate=2, padding="causal")),
    "transposed": one(lambda: L.Conv1DTranspose(8, 2)),
    "lstm": one(lambda: L.LSTM(8)),
}
PER_TENSOR = lp.DynamicFixedPoint(8, outliers=True)
OTHERS = [
    lp.Precision(8, PER_TENSOR, PER_TENSOR),
    lp.Precision(8, PER_TENSOR),
    lp.Precision(gradients=PER_TENSOR),
]


@pytest.mark.parametrize(
    "name, precision",
    [(name, RECIPE) for name in MODELS] + [(n, p) for n in ("dense", "attention") for p in OTHERS],
    ids=str,
)
def test_engines_agree_and_stay_near_float(name, precision, backend):
    source, x = MODELS[name](), normal(3, 7, 40)
    simulated, integer = (
        forward_backward(lp.quantize_model(source, precision, engine=engine), x)
        for engine in ("simulated", "integer")
    )
    assert_same(integer, simulated)
    for found, right in zip(integer[:2], forward_backward(source, x), strict=False):
        assert_close(found, right, 0.06)


@pytest.mark.parametrize("precision", [RECIPE, OTHERS[0]], ids=str)
def test_engines_agree_on_the_gradient_of_a_table(precision):
    source, ids = keras.Sequential([keras.Input((3,)), L.Embedding(500, 40)]), integers(500, 4, 3)
    found = []
    for engine in ("simulated", "integer"):
        model = lp.quantize_model(source, precision, engine=engine)
        with tf.GradientTape() as tape:
            y = model(ids)
        (dw,) = tape.gradient(y, model.trainable_weights, tf.constant(spiky(4, 3, 40)))
        found.append(tf.convert_to_tensor(dw))
    assert_same(*found)
    assert np.any(found[0])


@pytest.mark.parametrize("name", ["attention", "groups", "dilated"])
def test_nothing_is_computed_in_float64(name, backend):
    model, dtypes = lp.quantize_model(MODELS[name](), RECIPE, engine="integer"), set()

    def note(op, inputs, attributes, outputs, op_name=None, graph=None):
        dtypes.update(y.dtype for y in outputs or ())

    with on_each_op(note):
        forward_backward(model, spiky(3, 7, 40))
    assert tf.float32 in dtypes and tf.float64 not in dtypes


def test_attention_rounds_its_operands_with_outliers(backend, engine):
    """The projections pass the inputs on, so the oracle only has the two products to compute."""
    layer, x = L.MultiHeadAttention(1, 64, use_bias=False), normal(2, 9, 64) / 4
    x[..., 0] *= 40
    layer.build(x.shape, x.shape)
    layer.set_weights([np.eye(64).reshape(w.shape) for w in layer.weights])
    y, scores = lp.QuantizeWrapper(layer, RECIPE, engine)(x, x, return_attention_scores=True)

    def q(x):
        return q_apart(x, (0, 1), outliers=True)

    assert_close(scores[:, 0], tf.nn.softmax(q(x) @ q(x).swapaxes(1, 2) / 8), 1e-6)
    assert_same(y, np.float32(q(np.float32(q(scores[:, 0]) @ q(x)))))


@pytest.mark.parametrize("name", ["attention", "dense", "dilated"])
def test_a_sample_does_not_depend_on_its_batch(name, backend):
    """The length is a whole vector, or the last bit of TensorFlow's softmax would depend on it."""
    model, x = lp.quantize_model(MODELS[name](), RECIPE, engine="integer"), spiky(6, 16, 40)
    assert_same(model(x[2:3]), model(x)[2:3])


@pytest.mark.native
def test_the_portable_backend_takes_what_native_ops_have_rounded():
    """So does a product without a kernel, and a gradient that is traced for saving."""
    source, x = one(lambda: L.Conv1D(8, 2, strides=2**20 + 1))(), spiky(3, 7, 40)
    model = lp.quantize_model(source, RECIPE, engine="integer")
    with ops_run() as ran:
        found = forward_backward(model, x)
    assert "LowprecSplit" in ran and products_in(ran) == {"float"}
    assert_close(found[0], source(x), 0.02)
