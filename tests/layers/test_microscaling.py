"""MX formats in layers, optimizers and files. The oracle is gfloat, on NumPy's products."""

import keras
import ml_dtypes
import numpy as np
import pytest
import tensorflow as tf
import zoo
from keras import layers as L
from support import assert_close, assert_same, floats, forward_backward, mlp, mx, normal, uneven

import tf_lowprec as lp

FP4, FP6, FP8 = "fp4_e2m1", "fp6_e2m3", "fp8_e4m3"
MIXED = lp.Precision(*map(lp.Microscaling, (FP4, FP6, FP8)))


def everywhere(element, rounding="nearest"):
    return lp.Precision(*[lp.Microscaling(element, rounding)] * 3)


def along_samples(x, element):
    return mx(np.reshape(x, (-1, x.shape[-1])), element, 0).reshape(x.shape)


def float_gradients(layer, x, kernel, g):
    layer.kernel.assign(np.float32(kernel))
    x = tf.constant(x, tf.float32)
    with tf.GradientTape() as tape:
        tape.watch(x)
        y = layer(x)
    return y, *tape.gradient(y, [x, layer.kernel], tf.constant(g, tf.float32))


@pytest.mark.parametrize(
    "make, shape, summed, kernel_axis",
    [
        (lambda: L.Dense(35, use_bias=False), (5, 8, 40), -1, 0),
        (lambda: L.EinsumDense("abcd,cde->abe", (None, 6)), (5, 7, 2, 20), -1, 1),
        (lambda: L.Conv2D(4, 2, use_bias=False), (3, 4, 4, 36), -1, 2),
        (lambda: L.Conv1DTranspose(3, 2, strides=2, use_bias=False), (5, 8, 36), -1, 2),
        (lambda: L.DepthwiseConv1D(3, use_bias=False), (2, 40, 3), 1, 0),
    ],
    ids=["dense", "einsum", "convolution", "transposed", "depthwise"],
)
def test_each_product_is_blocked_along_the_axis_that_it_sums(make, shape, summed, kernel_axis):
    x, layer = uneven(*shape), make()
    model = keras.Sequential([keras.Input(shape[1:]), layer])
    layer.kernel.assign(uneven(*layer.kernel.shape, seed=1))
    w = mx(layer.kernel.numpy(), FP4, kernel_axis)
    converted = lp.quantize_model(model, MIXED, classifier=None, engine="simulated")
    assert_same(floats(converted)[0], np.float32(w))
    (y,), (dx,), (dw,) = forward_backward(converted, x)
    g = normal(*y.shape, seed=7)
    assert_close(y, float_gradients(layer, mx(x, FP6, summed), w, g)[0], 1e-6)
    assert_close(dx, float_gradients(layer, x, w, mx(g, FP8, summed))[1], 1e-6)
    rows = x.reshape(35, 40) if x.shape[-1] == 20 else x  # The einsum sums over two axes.
    wide = float_gradients(layer, along_samples(rows, FP6).reshape(shape), w, along_samples(g, FP8))
    assert_close(dw, np.float32(mx(wide[2], FP8, kernel_axis)), 1e-6)
    assert_same(converted.predict(x, verbose=0), y)


def test_attention_blocks_its_values_along_the_keys():
    x = keras.Input((40, 4))
    layer = L.MultiHeadAttention(1, 4, use_bias=False, name="attention")
    model, data = keras.Model(x, layer(x, x)), uneven(2, 40, 4) / 8
    for weight in layer.weights:
        weight.assign(np.eye(4).reshape(weight.shape))
    overrides = {"attention/*": None}
    converted = lp.quantize_model(
        model, MIXED, overrides=overrides, classifier=None, engine="simulated"
    )
    rounded = mx(data, FP6)
    weights = tf.nn.softmax(np.float32(rounded @ rounded.swapaxes(1, 2) / 2)).numpy()
    assert_close(converted(data), np.float32(mx(weights, FP6) @ mx(data, FP6, 1)), 1e-6)


def test_a_gradient_penalty_is_near_the_float_one():
    def penalty_gradients(model):
        x = tf.constant(normal(8, 6))
        with tf.GradientTape() as outer:
            with tf.GradientTape() as inner:
                inner.watch(x)
                y = model(x)
            penalty = tf.reduce_sum(inner.gradient(y, x) ** 2)
        return outer.gradient(penalty, [layer.kernel for layer in model.layers])

    model = keras.Sequential([keras.Input((6,)), L.Dense(8, "tanh"), L.Dense(1)])
    converted = lp.quantize_model(model, everywhere("int8"), engine="simulated")
    assert_close(penalty_gradients(converted), penalty_gradients(model), 0.05)


@pytest.mark.parametrize("element", ["int8", FP8, FP4])
def test_the_lazy_update_conserves_updates_while_exponents_change(element):
    model = lp.quantize_model(
        mlp(3, inputs=70), everywhere(element), classifier=None, engine="simulated"
    )
    kernel, optimizer = model.layers[0].kernel, lp.LazySGD(1.0)
    optimizer.build([kernel])
    accumulator, exponents = optimizer.variables[-2:]
    assert exponents.shape == (3, 3) and accumulator.dtype == "int16"

    def held():
        steps = np.repeat(2.0 ** exponents.numpy(), 32, 0)[:70]
        return kernel.numpy() - accumulator.numpy() * steps

    start = kernel.numpy()
    optimizer.apply([tf.zeros((70, 3))], [kernel])
    assert np.array_equal(kernel.numpy(), start) and np.mean(accumulator.numpy() != 0) > 0.5
    wanted, tops = held(), set()
    for step in range(60):
        u = np.float32((0.06 if step < 30 else -0.06) * wanted + 1e-4 * normal(70, 3, seed=step))
        optimizer.apply([tf.constant(u)], [kernel])
        assert np.abs(held() - (wanted - u)).max() <= 2.0**-16 * np.abs(wanted).max()
        wanted = held()
        tops.add(np.frexp(np.abs(kernel.numpy()[:32, 0]).max())[1])
    assert len(tops) >= 3 and np.array_equal(mx(kernel.numpy(), element, 0), kernel.numpy())


@pytest.mark.slow
@pytest.mark.parametrize("rounding", ["nearest", "stochastic", "dithered"])
def test_it_learns_and_resumes_exactly(rounding, tmp_path):
    x = normal(64, 40)
    y = x[:, :1] - x[:, 1:2]
    model = lp.quantize_model(mlp(1, inputs=40), everywhere(FP4, rounding), engine="integer")
    model.compile(lp.LazyAdam(0.02), "mse")
    losses = model.fit(x, y, epochs=30, verbose=0).history["loss"]
    assert losses[-1] < 0.15 * losses[0]
    model.save(tmp_path / "m.keras")
    loaded = keras.models.load_model(tmp_path / "m.keras")
    for each in (model, loaded):
        each.fit(x, y, epochs=2, shuffle=False, verbose=0)
    assert_same(*([v.numpy() for v in m.weights + m.optimizer.variables] for m in (loaded, model)))


@pytest.mark.slow
def test_files_hold_elements_and_scales_and_reports_count_them(tmp_path):
    model, x = (
        lp.quantize_model(mlp(40, 3, inputs=70), MIXED, classifier=None, engine="simulated"),
        normal(4, 70),
    )
    lp.save_fixed_point(model, tmp_path / "w.npz")
    saved = np.load(tmp_path / "w.npz", allow_pickle=False)
    elements, scales, element, axis = (
        saved[f"hidden0/kernel/{part}"] for part in ("elements", "scales", "element", "block_axis")
    )
    assert (element, axis, scales.shape, saved["format_version"]) == (FP4, 0, (3, 40), 2)
    steps = np.repeat(np.float32(scales.view(ml_dtypes.float8_e8m0fnu)), 32, 0)[:70]
    assert_same(np.float32(elements.view(ml_dtypes.float4_e2m1fn)) * steps, floats(model)[0])
    halves, blocks = (70 * 40 + 40 + 40 * 3 + 4) // 2, 3 * 40 + 2 + 2 * 3 + 1
    assert lp.memory_report(model, 1).bytes["weights"]["ideal"] == halves + blocks
    assert lp.summary(model, None).rows[0]["weights"] == "mxfp4_e2m1"
    for version, (activations, wanted) in enumerate(
        [("float", lp.dequantize_model(model)(x)), ("dynamic", model(x))]
    ):
        lp.export_saved_model(model, tmp_path / str(version), activations=activations)
        serve = tf.saved_model.load(str(tmp_path / str(version))).signatures["serving_default"]
        assert_close(serve(x=tf.constant(x)), wanted, 1e-6)


def test_the_class_count_rule_counts_the_classes_of_one_block():
    def head(element, classes):
        return (
            lp.quantize_model(mlp(classes), everywhere(element), engine="simulated")
            .layers[0]
            .precision
        )

    assert head("int8", 4000) == head(FP4, 10) == everywhere("int8")
    assert head(FP4, 4).formats == (*[lp.Microscaling(FP4)] * 2, lp.Microscaling("int8"))


@pytest.mark.parametrize("alpha", [0.5, 0.01])
@pytest.mark.parametrize("element", ["fp8_e4m3", "fp8_e5m2", "fp6_e2m3"])
def test_a_classifier_keeps_the_gradient_of_the_right_class(element, alpha):
    """A float element would cut the -31/32 to -7/8 or -15/16, and so push every logit down."""

    def kernel_gradient(**options):
        head = lp.quantize_model(
            mlp(32), everywhere(element), engine="simulated", **options
        ).layers[0]
        with tf.GradientTape() as tape:
            y = head(np.ones((32, 6), np.float32))
        return tape.gradient(y, head.kernel, 1 / 32 - tf.eye(32))

    assert not np.any(kernel_gradient(alpha=alpha))
    assert np.all(kernel_gradient(classifier=None) > 0.03)


def test_a_sigmoid_head_keeps_that_of_a_rare_event():
    model = keras.Sequential([keras.Input((2,)), L.Dense(1, "sigmoid")])
    head = lp.quantize_model(model, everywhere(FP8), engine="simulated").layers[0]
    assert_same(lp.quantize([-63 / 64], head.precision.gradients), np.float32([-63 / 64]))


@pytest.mark.slow
@pytest.mark.parametrize("kind", zoo.MODELS)
def test_every_kind_of_model_is_near_its_float_one(kind):
    model, x = zoo.MODELS[kind]()
    converted = lp.quantize_model(model, everywhere("int8"), engine="simulated")
    in_a_graph = tf.function(lambda: forward_backward(converted, x), autograph=False)
    for got, wanted in zip(in_a_graph(), forward_backward(model, x), strict=True):
        if wanted:
            got, wanted = (
                np.concatenate([np.ravel(tf.convert_to_tensor(t)) for t in ts])
                for ts in (got, wanted)
            )
            assert 0 < np.linalg.norm(got - wanted) < 0.1 * np.linalg.norm(wanted)
