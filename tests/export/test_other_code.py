"""A SavedModel works in other TensorFlow code, wherever Keras's own export does."""

import gc

import keras
import numpy as np
import pytest
import tensorflow as tf
import zoo
from ai_edge_litert.interpreter import Interpreter
from keras import layers as L
from litert_files import constants
from support import PAPER, assert_close, normal

import tf_lowprec as lp

X = tf.constant(normal(4, 6, 6, 3))


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """A path and the float model. It has weights for both shared buffers, and for their own."""
    keras.utils.set_random_seed(0)
    layers = [L.Conv2D(16, 3), L.BatchNormalization(), L.ReLU(), L.Flatten()]
    layers += [L.Dense(1025, "relu"), L.Dense(3, bias_initializer="ones", name="head")]
    model = keras.Sequential([keras.Input(X.shape[1:], name="x"), *layers])
    model = lp.quantize_model(model, lp.Precision.per_channel(), engine="integer")
    lp.export_saved_model(model, path := tmp_path_factory.mktemp("model") / "1")
    return str(path), lp.dequantize_model(model)


def test_called_under_xla(exported):
    path, plain = exported
    serve = tf.saved_model.load(path).signatures["serving_default"]
    assert_close(tf.function(lambda x: serve(x), jit_compile=True)(X), plain(X), 1e-5)


def test_loaded_on_another_device(exported):
    path, plain = exported
    with tf.device("CPU:1"):
        loaded = tf.saved_model.load(path)
        inside, compiled = (
            loaded.serve(X),
            tf.function(lambda x: loaded.serve(x), jit_compile=True)(X),
        )
    assert_close([inside, compiled, loaded.serve(X)], [plain(X)] * 3, 1e-5)
    assert inside.device.endswith("CPU:1")


def test_loaded_under_a_strategy(exported):
    (path, plain), strategy = exported, tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
    with strategy.scope():
        serve = tf.saved_model.load(path).signatures["serving_default"]
    for run in (strategy.run, tf.function(strategy.run)):
        answers = strategy.experimental_local_results(run(serve, (X,)))
        assert_close(answers, [plain(X)] * 2, 1e-5)


def test_gradients_reach_the_inputs(exported):
    path, plain = exported
    loaded, gradients = tf.saved_model.load(path), []
    for function in (loaded.serve, plain):
        with tf.GradientTape() as tape:
            tape.watch(X)
            y = function(X) ** 2
        gradients.append(tape.gradient(y, X))
    assert_close(*gradients)


def buffers_of(loaded):
    """Handles of the float weights. They are names, and so keep nothing in memory."""
    captured = loaded.signatures["serving_default"].captured_inputs
    return [handle for handle in captured if handle.dtype == tf.resource]


def in_memory(buffers):
    gc.collect()
    gc.collect()  # The first may only have freed what held the loaded functions.
    return {bool(tf.raw_ops.VarIsInitializedOp(resource=handle)) for handle in buffers}


def traced(loaded, **options):
    """A function of the user's, which keeps no reference to `loaded` once it is traced."""
    once = [loaded]
    function = tf.function(lambda x: once.pop().serve(x), autograph=False, **options)
    return function.get_concrete_function(X)


@pytest.mark.slow
@pytest.mark.parametrize(
    "part",
    [
        lambda loaded: loaded.signatures["serving_default"],
        lambda loaded: loaded.serve,
        lambda loaded: loaded.serve.get_concrete_function(),
        traced,
        lambda loaded: traced(loaded, jit_compile=True),
    ],
    ids=["signature", "serve", "concrete", "traced", "compiled"],
)
def test_the_weights_last_as_long_as_any_function_that_reads_them(part, exported):
    path, plain = exported
    loaded = tf.saved_model.load(path)
    function, buffers = part(loaded), buffers_of(loaded)
    del loaded
    assert in_memory(buffers) == {True}
    assert_close(function(X), plain(X), 1e-5)
    del function
    assert in_memory(buffers) == {False}


@pytest.mark.slow
@pytest.mark.parametrize(
    "scope",
    [
        lambda: tf.device("CPU:1"),
        lambda: tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"]).scope(),
    ],
    ids=["device", "strategy"],
)
def test_a_dropped_load_is_freed_and_leaves_another_alone(scope, exported):
    path, plain = exported
    with scope():
        dropped, kept = tf.saved_model.load(path), tf.saved_model.load(path)
    buffers = buffers_of(dropped)
    assert in_memory(buffers) == {True}
    del dropped
    assert in_memory(buffers) == {False}
    assert_close(kept.serve(X), plain(X), 1e-5)


@pytest.mark.slow
def test_a_load_that_is_dropped_at_once_is_freed(exported):
    for _ in range(3):
        buffers = buffers_of(tf.saved_model.load(exported[0]))
        assert in_memory(buffers) == {False}


def inside_a_module(path, target):
    outer = tf.Module()
    outer.inner = tf.saved_model.load(path)
    outer.serve = tf.function(lambda x: outer.inner.serve(x), [tf.TensorSpec(X.shape)])
    tf.saved_model.save(outer, target, outer.serve)


def inside_a_keras_model(path, target):
    outer = keras.Sequential([keras.Input(X.shape[1:]), L.TFSMLayer(path)])
    outer(X)
    outer.export(target, verbose=False)


@pytest.mark.slow
@pytest.mark.parametrize("export", [inside_a_module, inside_a_keras_model])
def test_exported_again(export, exported, tmp_path):
    path, plain = exported
    export(path, str(tmp_path))
    serve = tf.saved_model.load(tmp_path).serve
    gc.collect()
    assert_close(serve(X), plain(X), 1e-5)
    with tf.compat.v1.Session(graph=tf.Graph()) as session:
        entry = tf.compat.v1.saved_model.load(session, ["serve"], str(tmp_path)).signature_def
        sides = entry["serving_default"].inputs, entry["serving_default"].outputs
        (given,), (wanted,) = (side.values() for side in sides)
        answer = session.run(wanted.name, {given.name: X.numpy()})
    assert_close(answer, plain(X), 1e-5)
    stored = sum(file.stat().st_size for file in (tmp_path / "variables").iterdir())
    assert stored < 1.1 * plain.count_params()


@pytest.mark.parametrize("quantize", [False, True])
def test_the_stock_litert_converter_finds_constant_weights(quantize, exported, tmp_path):
    path, plain = exported
    converter = tf.lite.TFLiteConverter.from_saved_model(path)
    converter.optimizations = [tf.lite.Optimize.DEFAULT] * quantize
    (file := tmp_path / "model.tflite").write_bytes(converter.convert())
    answer = Interpreter(str(file)).get_signature_runner()(x=X.numpy())
    assert_close(answer, plain(X), 0.03 if quantize else 1e-5)
    stored = {values.shape: values.dtype for values, _ in constants(file)}
    assert stored[1025, 256] == (np.int8 if quantize else np.float32)


def test_serve_takes_and_returns_the_structures_of_the_model(tmp_path):
    model, x = zoo.two_heads()
    lp.export_saved_model(
        model := lp.quantize_model(model, PAPER, engine="simulated"), tmp_path / "1"
    )
    got, wanted = tf.saved_model.load(tmp_path / "1").serve(x), lp.dequantize_model(model)(x)
    keras.tree.assert_same_structure(got, wanted)
    assert_close(got, wanted, 1e-6)
