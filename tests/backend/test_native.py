"""The native backend against the portable one and Keras's own layers, and where it is not taken."""

import dataclasses

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers as L
from support import (
    PAPER,
    assert_close,
    assert_same,
    forward_backward,
    mlp,
    normal,
    ops_run,
    products_in,
    run_python,
    uneven,
)

import tf_lowprec as lp
from tf_lowprec.backend.native import library
from tf_lowprec.layers.fusion import fused

pytestmark = pytest.mark.native

TENSOR, CHANNEL = lp.Precision(), lp.Precision.per_channel()
LAYERS = {
    "dense": (lambda: L.Dense(33, "relu"), (2, 9, 21)),
    "einsum": (lambda: L.EinsumDense("abc,dce->abed", (None, 3, 5), bias_axes="ed"), (2, 4, 6)),
    "strided": (lambda: L.Conv2D(20, 3, 2, "same", activation="relu"), (3, 11, 10, 3)),
    "pointwise": (lambda: L.Conv2D(5, 1, data_format="channels_first"), (2, 18, 3, 4)),
    "causal": (lambda: L.Conv1D(5, 3, padding="causal", dilation_rate=2), (3, 11, 18)),
    "dilated": (lambda: L.Conv1D(5, 3, padding="same", dilation_rate=2), (3, 11, 18)),
    "depthwise": (lambda: L.DepthwiseConv2D(3, 2, "same"), (4, 8, 7, 40)),
    "depthwise 1D": (lambda: L.DepthwiseConv1D(4), (4, 8, 3)),
    "multiplier": (lambda: L.DepthwiseConv2D(2, depth_multiplier=3), (2, 5, 4, 7)),
    "groups": (lambda: L.Conv2D(12, 3, 2, "same", groups=3), (2, 7, 6, 6)),
    "a group for each": (lambda: L.Conv2D(10, 3, padding="same", groups=5), (2, 4, 5, 5)),
    "transposed": (lambda: L.Conv2DTranspose(5, 3, 2, "same", output_padding=1), (2, 4, 3, 6)),
    "transposed 1D": (lambda: L.Conv1DTranspose(5, 2, 3, data_format="channels_first"), (2, 6, 4)),
    "volume": (lambda: L.Conv3D(4, (3, 2, 2), (2, 1, 1), "same"), (2, 5, 4, 3, 3)),
    "transposed 3D": (lambda: L.Conv3DTranspose(4, (3, 2, 2), 2), (2, 3, 2, 3, 5)),
}


def op_types(function, *specs):
    graph = tf.function(function).get_concrete_function(*specs).graph.as_graph_def()
    bodies = (node for f in graph.library.function for node in f.node_def)
    return {node.op for node in [*graph.node, *bodies]}


def on_the_portable_backend(request, function):
    request.getfixturevalue("portable_backend")
    with ops_run() as ran:
        result = function()
    assert ran and not any(op.startswith("Lowprec") for op in ran)
    return result


def test_dropout_draws_the_masks_that_keras_draws():
    source = keras.Sequential([keras.Input((40, 33)), L.Dropout(0.3), L.LayerNormalization()])
    model, x = lp.quantize_model(source, lp.Precision(gradients=16)), normal(3, 40, 33)
    for _ in range(2):  # The second call has the next seed.
        with ops_run() as ran:
            found = forward_backward(model, x, training=True)
        assert "LowprecDropout" in ran
        assert_same(found, forward_backward(source, x, training=True))


@pytest.mark.parametrize("graph", [False, True], ids=["eager", "graph"])
def test_gelu_has_the_values_and_two_derivatives_of_keras(graph):
    x = tf.constant(3 * normal(3, 1100))

    def derivatives(function):
        with tf.GradientTape() as outer:
            outer.watch(x)
            with tf.GradientTape() as inner:
                inner.watch(x)
                y = function(x)
            slope = inner.gradient(y, x)
        return y, slope, outer.gradient(slope, x)

    def natively():
        return derivatives(lambda x: fused.activate(gelu, x, lp.Precision.with_outliers()))

    gelu = keras.activations.gelu
    with ops_run() as ran:
        found = tf.function(natively)() if graph else natively()
    assert "LowprecActivationGradient" in ran
    for own, right, most in zip(found, derivatives(gelu), (1e-6, 0.017, 0.017), strict=True):
        np.testing.assert_allclose(own, right, rtol=1e-6, atol=most)


@pytest.mark.parametrize(
    "precision, is_fused",
    [(lp.Precision.with_outliers(), True), (lp.Precision.with_outliers(16), False)]
    + [(TENSOR, True), (CHANNEL, True), (lp.Precision(gradients=16), False)],
)
def test_gelu_is_fused_only_under_a_tape_beside_narrow_gradients(precision, is_fused):
    layer, x = lp.QuantizeWrapper(L.Dense(1024, "gelu"), precision, "integer"), normal(3, 8)
    with ops_run() as inferring:
        layer(x)
    with ops_run() as training:
        forward_backward(layer, x)
    assert ["LowprecActivation" in ran for ran in (inferring, training)] == [False, is_fused]


def test_the_core_is_built():
    assert library.core().tiles, library.core().obstacle


@pytest.mark.parametrize(
    "name, precision",
    # With an exponent for each step, a causal convolution multiplies in float.
    [(name, p) for name in LAYERS for p in (TENSOR, CHANNEL) if (name, p) != ("causal", CHANNEL)],
    ids=str,
)
def test_products_give_the_bits_of_the_portable_backend(name, precision, request):
    make, shape = LAYERS[name]
    layer, x = lp.QuantizeWrapper(make(), precision, "integer"), uneven(*shape)
    with ops_run() as ran:
        native = forward_backward(layer, x)
    assert products_in(ran) == {"native"}
    assert_same(native, on_the_portable_backend(request, lambda: forward_backward(layer, x)))


@pytest.mark.parametrize(
    "make", [lambda: L.MultiHeadAttention(2, 5), lambda: L.GroupQueryAttention(3, 4, 2)]
)
def test_attention_multiplies_integers_alone(make, request):
    x = keras.Input((None, 6))
    model = keras.Model(x, lp.QuantizeWrapper(make(), PAPER, engine="integer")(x, x[:, 1:]))
    native = forward_backward(model, normal(3, 7, 6))
    ops = op_types(lambda x: model(x, training=True), tf.TensorSpec((None, None, 6)))
    assert not {op for op in ops if "MatMul" in op or "Einsum" in op}
    assert_same(
        native, on_the_portable_backend(request, lambda: forward_backward(model, normal(3, 7, 6)))
    )


def test_16_bit_sums_are_exact():
    x, w = (np.random.default_rng(i).integers(-32767, 32768, (3000, 7)) for i in range(2))
    layer = lp.QuantizeWrapper(L.Dense(7, use_bias=False), lp.Precision(16, 16, 16), "integer")
    layer.build((None, 3000))
    layer.kernel.assign(w)
    with ops_run() as ran:
        assert_same(layer(np.float32(x.T)), np.float32(x.T @ w))
    assert products_in(ran) == {"native"}


@pytest.mark.parametrize(
    ("precision", "make"),
    [
        (TENSOR, lambda: lp.LazySGD(0.01, 0.9, weight_decay=0.1)),
        (TENSOR, lambda: lp.LazySGD(0.01, lazy=False)),
        (CHANNEL, lambda: lp.LazySGD(0.01, 0.5, nesterov=True, state_bits=None)),
        (CHANNEL, lambda: lp.LazyAdam(0.01)),
        (CHANNEL, lambda: lp.LazyAdam(0.01, accumulator_bits=7, state_bits=None)),
        (lp.Precision(12, 8, 8), lambda: lp.LazySGD(0.01, 0.9, state_bits=20)),
        (lp.Precision(16, 8, 8), lambda: lp.LazyAdam(0.01, amsgrad=True, accumulator_bits=20)),
    ],
)
def test_updates_give_the_bits_of_the_plain_equations(precision, make, engine, request):
    def trained():
        keras.utils.set_random_seed(0)
        layers = [keras.Input((1,)), L.Embedding(30, 20), L.Dense(70), L.LayerNormalization()]
        model = lp.quantize_model(keras.Sequential(layers), precision, engine=engine)
        optimizer, weights = make(), model.trainable_weights
        gradients = [[tf.constant(uneven(*w.shape, seed=i)) for w in weights] for i in range(6)]
        with ops_run() as ran:
            for step in gradients:
                optimizer.apply(step, weights)
        return [v.numpy() for v in model.weights + optimizer.variables], ran

    native, ran = trained()
    assert ran & {"LowprecUpdate", "LowprecUpdateCopies"}
    # Only the plain equations compute the new weights with stock ops, and they always round.
    assert "Round" not in ran
    request.addfinalizer(lambda: tf.config.run_functions_eagerly(False))
    tf.config.run_functions_eagerly(True)  # XLA may fuse a product and a sum.
    for found, right in zip(native, on_the_portable_backend(request, trained)[0], strict=True):
        (assert_same if right.dtype.kind == "i" else assert_close)(found, right)


def test_a_kernel_whose_channels_are_not_last_is_updated_natively_too(request):
    def trained():
        keras.utils.set_random_seed(0)
        model = lp.quantize_model(
            keras.Sequential([keras.Input((4, 4, 3)), L.Conv2DTranspose(5, 2)]),
            PAPER,
            engine="simulated",
        )
        optimizer, weights = lp.LazySGD(2.0**-6), model.trainable_weights
        optimizer.build(weights)
        weights[0].assign(normal(2, 2, 5, 3))  # The first step has to spread the accumulator anew.
        gradients = [tf.constant(normal(*w.shape, seed=1)) for w in weights]
        step = tf.function(lambda: optimizer.apply(gradients, weights)).get_concrete_function()
        step()
        count = sum(op.type.startswith("LowprecUpdate") for op in step.graph.get_operations())
        return [v.numpy() for v in weights + optimizer.variables], count

    native, count = trained()
    assert count == 2
    assert_same(native, on_the_portable_backend(request, trained)[0])


def test_an_update_leaves_an_earlier_read_alone():
    model = lp.quantize_model(mlp(3), PAPER, engine="integer")
    read = tf.identity(model.trainable_weights[0].value)
    before = read.numpy().copy()
    lp.LazySGD(0.1).apply([tf.ones((6, 3))], model.trainable_weights[:1])
    assert_same(read, before)
    assert np.any(model.trainable_weights[0].numpy() != before)


def normalizing(**options):
    layers = [L.BatchNormalization(momentum=0.5, **options), L.ReLU(6.0), L.Activation("relu")]
    model = keras.Sequential([keras.Input((8, 8, 24)), *layers])
    for i, weight in enumerate(model.trainable_weights):
        weight.assign(3 * normal(24, seed=i))
    return model, lp.quantize_model(model, PAPER, classifier=None, engine="simulated")


@pytest.mark.parametrize("options", [{}, {"center": False}, {"scale": False}], ids=str)
def test_normalization_and_relu_give_what_keras_gives(options):
    (stock, model), x = normalizing(**options), uneven(5, 8, 8, 24) + 3
    with ops_run() as ran:
        found = forward_backward(model, x, training=True)
    assert {"LowprecBatchNorm", "LowprecActivation"} <= ran
    assert_close(found, forward_backward(stock, x, training=True), 3e-4)
    assert_close(model.get_weights(), stock.get_weights(), 1e-5)


def test_they_stay_native_after_a_reload_and_leave_no_trace_in_a_float_model(tmp_path):
    normalizing()[1].save(tmp_path / "m.keras")
    model, spec = keras.saving.load_model(tmp_path / "m.keras"), tf.TensorSpec((None, 8, 8, 24))
    ops = op_types(lambda x: model(x, training=True), spec)
    assert {"LowprecBatchNorm", "LowprecActivation"} <= ops and not {"Relu", "Relu6"} & ops
    plain = lp.dequantize_model(model)
    assert not any("Lowprec" in op for op in op_types(lambda x: plain(x, training=True), spec))


@pytest.mark.slow
@pytest.mark.parametrize("run", [lambda f: f, tf.function], ids=["eager", "graph"])
def test_their_higher_derivatives_are_those_of_keras(run):
    x = tf.constant(normal(3, 8, 8, 24))

    def derivatives(model):
        with tf.GradientTape() as outer, tf.autodiff.ForwardAccumulator(x, tf.cos(x)) as forward:
            outer.watch(x)
            with tf.GradientTape() as inner:
                inner.watch(x)
                y = tf.sin(model(x, training=True))
            slopes = inner.gradient(y, [x, *model.trainable_weights])
            size = sum(tf.reduce_mean(slope**2) for slope in slopes)
        return forward.jvp(y), outer.gradient(size, [x, *model.trainable_weights])

    stock, model = normalizing()
    with ops_run() as ran:
        found = run(lambda: derivatives(model))()
    assert {"LowprecBatchNorm", "LowprecActivation"} <= ran
    assert_close(found, derivatives(stock), 2e-3)


@pytest.mark.parametrize(
    "size, strides, padding, channels",
    [(2, 2, "valid", 20), (3, 2, "same", 5), ((2, 3), 1, "same", 33), (1, 3, "valid", 3)],
)
def test_max_pooling_equals_keras_in_two_derivatives(size, strides, padding, channels):
    layers = [L.MaxPooling2D(size, strides, padding), L.Dense(1, trainable=False)]
    stock = keras.Sequential([keras.Input((19, 20, channels)), *layers])
    pool = lp.quantize_model(stock, PAPER, engine="simulated").layers[0]
    x = tf.constant(np.maximum(np.round(4 * normal(2, 19, 20, channels)), 0))  # With ties.

    def derivatives(layer):
        with tf.GradientTape() as outer:
            outer.watch(x)
            with tf.GradientTape() as inner:
                inner.watch(x)
                y = layer(x)
                cubes = y * y * y
            slope = inner.gradient(cubes, x)
        return y, slope, outer.gradient(slope, x, tf.ones_like(x))

    assert "LowprecMaxPool" in op_types(lambda _: derivatives(pool), tf.TensorSpec(()))
    assert_same(derivatives(pool), derivatives(stock.layers[0]))
    assert np.isnan(pool(x * np.nan)).all()


def test_the_update_on_copies_equals_that_in_place(engine, monkeypatch):
    """TensorFlow 2.20 and 2.21 let no op of ours reach a variable."""

    def trained():
        keras.utils.set_random_seed(0)
        model = lp.quantize_model(mlp(8, 3), lp.Precision.per_channel(), engine=engine)
        model.compile(lp.LazyAdam(0.01), "mse")
        model.fit(normal(16, 6), normal(16, 3), batch_size=4, verbose=0)
        return [v.numpy() for v in model.weights + model.optimizer.variables]

    in_place, core = trained(), dataclasses.replace(library.core(), reaches_variables=False)
    monkeypatch.setattr(library, "core", lambda: core)
    with ops_run() as ran:
        assert_same(trained(), in_place)
    assert "LowprecUpdateCopies" in ran and "LowprecUpdate" not in ran


def test_training_and_predict_are_native_and_no_export_is(engine, tmp_path):
    model, spec = lp.quantize_model(mlp(8, 3), PAPER, engine=engine), tf.TensorSpec((None, 6))
    model.compile(lp.LazySGD(), "mse")
    assert "LowprecUpdate" in op_types(lambda x: model.train_step((x, x[:, :3])), spec)
    assert any("Lowprec" in op for op in op_types(model.predict_step, spec))
    model.predict(normal(2, 6), verbose=0)
    module = tf.Module()
    module.model, module.serve = model, tf.function(lambda x: model(x), input_signature=[spec])
    module.serve(normal(2, 6))
    tf.saved_model.save(module, tmp_path / "tensorflow")
    model.export(tmp_path / "keras", verbose=False)
    lp.export_saved_model(model, tmp_path / "1", activations="dynamic")
    assert [b"Lowprec" in f.read_bytes() for f in tmp_path.glob("*/saved_model.pb")] == [False] * 3


@pytest.mark.slow
def test_a_function_that_was_traced_with_native_ops_is_refused_with_the_way_out(engine, tmp_path):
    module, spec, x = tf.Module(), tf.TensorSpec((None, 6)), tf.constant(normal(4, 6))
    module.model = lp.quantize_model(mlp(8, 3), PAPER, engine=engine)

    def saliency(x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            score = module.model(x)[:, 0]
        return {"map": tape.gradient(score, x)}

    concrete = tf.function(saliency).get_concrete_function(spec)
    for traced in (concrete, tf.function(lambda x: concrete(x), input_signature=[spec])):
        with pytest.raises(ValueError, match="native kernels.*Save the `tf.function` itself"):
            tf.saved_model.save(module, tmp_path / "refused", signatures=traced)
    assert not list(tmp_path.glob("refused/*.pb"))

    module.saliency = tf.function(saliency, input_signature=[spec])
    right = module.saliency(x)
    tf.saved_model.save(module, tmp_path / "saved", signatures=module.saliency)
    assert b"Lowprec" not in (tmp_path / "saved/saved_model.pb").read_bytes()
    assert_same(tf.saved_model.load(tmp_path / "saved").signatures["serving_default"](x), right)


@pytest.mark.parametrize("jit_compile", ["auto", True])
def test_summary_names_what_runs_beside_a_hidden_gpu(jit_compile, monkeypatch):
    listed = tf.config.list_physical_devices
    gpu = tf.config.PhysicalDevice("/physical_device:GPU:0", "GPU")
    monkeypatch.setattr(tf.config, "list_physical_devices", lambda *a: [*listed(*a), gpu])
    source = mlp(8, 3)
    source.compile("sgd", "mse")
    assert source.jit_compile  # Keras picks XLA for the float model.
    model = lp.quantize_model(source, PAPER, engine="integer")
    model.compile(lp.LazySGD(), "mse", jit_compile=jit_compile)
    with ops_run() as ran:
        model.train_on_batch(normal(4, 6), normal(4, 3))
    summary, is_native = lp.summary(model, None), jit_compile == "auto"
    assert ("LowprecOutput" in ran) == is_native
    assert [row["kernel"].startswith("native") for row in summary.rows] == [is_native] * 2
    assert ("because XLA compiles" in str(summary)) != is_native


def test_summary_names_the_kernels(request):
    model = lp.quantize_model(
        mlp(8, 3), PAPER, overrides={"head": lp.Precision(8, 24)}, engine="integer"
    )
    kernels = [row["kernel"] for row in lp.summary(model, None).rows]
    assert kernels == [f"native {library.core().tiles}", "float32"]
    request.getfixturevalue("portable_backend")
    assert "slow route is in use, because a test" in str(lp.summary(model, None))


def test_a_missing_core_warns_and_a_wrong_setting_is_refused(monkeypatch, tmp_path):
    monkeypatch.setenv(library.SETTING, "sse9")
    with pytest.raises(ValueError, match="'sse9'.*scalar and stock"):
        library.core.__wrapped__()
    monkeypatch.setattr(library, "PATH", tmp_path / "absent.so")
    with pytest.warns(UserWarning, match="slow route.*native kernels are missing"):
        assert library.core.__wrapped__().tiles is None


@pytest.mark.slow
def test_training_depends_neither_on_the_threads_nor_on_the_tiles():
    script = """
import hashlib, keras, tf_lowprec as lp
from keras import layers as L
from support import normal, forward_backward
keras.utils.set_random_seed(0)
layers = [L.Conv2D(24, 3), L.BatchNormalization(), L.ReLU(), L.DepthwiseConv2D(3), L.Dense(70)]
model = lp.quantize_model(keras.Sequential([keras.Input((32, 32, 3)), *layers]), engine="integer")
optimizer = lp.LazyAdam()
for seed in range(3):
    gradients = forward_backward(model, normal(16, 32, 32, 3, seed=seed), training=True)[2]
    optimizer.apply(gradients, model.trainable_weights)
x = keras.Input((400, 16))  # One head of keys, which several tasks share.
shared = keras.Model(x, L.GroupQueryAttention(8, 4, 1)(x, x))
gradients = forward_backward(lp.quantize_model(shared), normal(1, 400, 16), training=True)[2]
gradients = [g + 0 for g in gradients]  # The sign of a zero may differ.
state = b"".join(v.numpy().tobytes() for v in [*model.weights, *optimizer.variables, *gradients])
print(hashlib.sha256(state).hexdigest())
"""
    slow = {library.SETTING: "scalar", "TF_NUM_INTRAOP_THREADS": "1"}
    assert run_python("-c", script, **slow) == run_python("-c", script, TF_NUM_INTRAOP_THREADS="5")
