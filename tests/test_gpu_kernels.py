"""Checks the ops of the portable backend against TensorFlow's GPU kernel registrations.

A CUDA build of TensorFlow lists its GPU kernels even where there is no GPU. An op inside a compiled
function needs an `XLA_GPU_JIT` kernel. Any other op needs a `GPU` kernel, or else it runs on the
host.

Tracing is slow, so only one case runs by default. `GPU_KERNELS=all` runs them all.
"""

import contextlib
import functools
import os
from typing import NamedTuple

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers
from support import on_each_op
from tensorflow.python.framework import kernels, op_def_registry

import tf_lowprec as lp
from tf_lowprec.backend import devices

pytestmark = pytest.mark.usefixtures("portable_backend", "gpu_registrations", "as_on_a_gpu")
on_request = pytest.mark.skipif(os.environ.get("GPU_KERNELS") != "all", reason="GPU_KERNELS=all")


class Use(NamedTuple):
    """An op with its dtype attributes, such as `T=int8`, and whether XLA compiles it."""

    op: str
    dtypes: tuple[str, ...]
    compiled: bool = False


# What has no GPU kernel, and so runs on the host. docs/gpus.md lists the same.
ON_THE_HOST = {
    Use("VarHandleOp", ("dtype=int32",)),
    Use("PyFunc", ("Tin=int64",)),
    Use("GatherV2", ("Taxis=int32", "Tindices=int32", "Tparams=int8")),
    Use("GatherV2", ("Taxis=int32", "Tindices=int32", "Tparams=int16")),
}


@pytest.fixture(scope="module")
def gpu_registrations():
    if not any(k.device_type == "GPU" for k in kernels.get_all_registered_kernels().kernel):
        pytest.skip("this build of TensorFlow registers no GPU kernels")
    tf.function(tf.square, jit_compile=True)(1.0)  # XLA registers its kernels at its first use.


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(devices, "has_accelerator", lambda: True)


@functools.cache
def has_kernel(use):
    devices = ("XLA_GPU_JIT",) if use.compiled else ("GPU", "DEFAULT")

    def allows(constraint):
        allowed = {tf.as_dtype(t).name for t in constraint.allowed_values.list.type}
        given = (dtype.split("=") for dtype in use.dtypes)
        return all(dtype in allowed for name, dtype in given if name == constraint.name)

    return any(
        kernel.device_type in devices and not kernel.label and all(map(allows, kernel.constraint))
        for kernel in kernels.get_registered_kernels_for_op(use.op).kernel
    )


def use_of(op, attributes, compiled=False):
    """`attributes` maps a name to a value. A missing one has its default."""
    dtypes = set()
    for attribute in op_def_registry.get(op).attr:
        if attribute.type in ("type", "list(type)"):
            value = attributes.get(attribute.name) or attribute.default_value.type or []
            dtypes |= {f"{attribute.name}={tf.as_dtype(t).name}" for t in tf.nest.flatten(value)}
    return Use(op, tuple(sorted(dtypes)), compiled)


def traced_uses(function, *arguments, jit_compile=False):
    """The ops in the trace of `function`, and in all the functions that it calls."""
    traced = tf.function(function, jit_compile=jit_compile).get_concrete_function(*arguments)
    graph = traced.graph.as_graph_def()
    library = {each.signature.name: each for each in graph.library.function}
    uses, seen = set(), set()

    def visit(nodes, compiled):
        for node in nodes:
            called = [f.name for a in node.attr.values() for f in (a.func, *a.list.func)]
            for name in filter(library.__contains__, [node.op, *called]):
                inside = compiled or library[name].attr["_XlaMustCompile"].b
                if (name, inside) not in seen:
                    seen.add((name, inside))
                    visit(library[name].node_def, inside)
            if node.op not in library and node.op != "Placeholder":  # It stands for an argument.
                types = {name: a.type or list(a.list.type) for name, a in node.attr.items()}
                uses.add(use_of(node.op, types, compiled))

    visit(graph.node, jit_compile)
    return uses


@contextlib.contextmanager
def eager_uses():
    """Collects the ops that run eagerly."""
    uses = set()

    def record(op, inputs, attributes, outputs, op_name=None, graph=None):
        if graph is None and op_def_registry.get(tf.compat.as_str(op)):
            named = dict(zip(attributes[::2], attributes[1::2], strict=True))
            uses.add(use_of(tf.compat.as_str(op), named))

    with on_each_op(record):
        yield uses


def assert_a_gpu_runs(uses):
    assert any(use.op == "Bitcast" for use in uses), "nothing was rounded"
    # The ops of `tf.data`, with which Keras feeds any model, always run on the host.
    missing = [use for use in uses - ON_THE_HOST if not has_kernel(use) and "Dataset" not in use.op]
    assert not missing, "\n".join(map(str, sorted(missing)))


def dense():
    norm = layers.LayerNormalization()
    return (32,), [layers.Dense(512, "relu"), norm, layers.Dense(4, "relu"), layers.Dropout(0.1)]


def images():
    return (8, 8, 3), [
        layers.Conv2D(8, 3, padding="same"),
        layers.BatchNormalization(),
        layers.ReLU(6.0),
        layers.DepthwiseConv2D(3, padding="same"),
        layers.MaxPooling2D(),
        layers.SeparableConv2D(8, 3, padding="same"),
        layers.Conv2DTranspose(4, 3, strides=2, activation="relu"),
        layers.GlobalAveragePooling2D(),
    ]


def volumes():
    convolutions = [layers.Conv3D(4, 2), layers.Reshape((27, 4)), layers.Conv1D(4, 3, 1, "causal")]
    return (4, 4, 4, 2), [*convolutions, layers.Flatten()]


def tokens():
    attention = layers.MultiHeadAttention(2, 4)
    embedding = layers.Embedding(50, 8, mask_zero=True)
    return (6,), [embedding, lambda x: attention(x, x), layers.LSTM(8)]


def mixed():
    return (3,), [layers.Embedding(50, 8), layers.Conv1D(4, 3, activation="relu"), layers.Flatten()]


def network(body):
    """A classifier with so many classes that its head is widened."""
    shape, steps = body()
    inputs = keras.Input(shape, dtype="int32" if body in (tokens, mixed) else "float32")
    features = functools.reduce(lambda x, step: step(x), steps, inputs)
    return keras.Model(inputs, layers.Dense(300, "softmax")(features))


def sgd():
    return lp.LazySGD(0.1, momentum=0.9)


def adam():
    schedule = keras.optimizers.schedules.CosineDecay(0.01, 10)
    return lp.LazyAdam(schedule, amsgrad=True, weight_decay=0.01, global_clipnorm=1.0)


def averaging():
    options = {"use_ema": True, "ema_overwrite_frequency": 2, "gradient_accumulation_steps": 2}
    return lp.LazySGD(0.1, 0.9, nesterov=True, state_bits=16, clipvalue=1.0, **options)


def narrow_adam():
    return lp.LazyAdam(state_bits=8, accumulator_bits=8, clipnorm=1.0)


def compact():
    return lp.LazyAdam.compact(sparse_updates=True)


def wrapped():
    return lp.Lazy(keras.optimizers.Lion(weight_decay=0.1))


def everywhere(format):
    return lp.Precision(format, format, format)


PRECISIONS = {
    "int8": lp.Precision(),
    "per_channel": lp.Precision.per_channel(),
    "outliers": lp.Precision.with_outliers(),
    "stochastic": everywhere(lp.DynamicFixedPoint(8, "stochastic")),
    "int16": everywhere(16),
    "bfloat16": everywhere(lp.FloatingPoint(8, 7, "stochastic")),
    "mxfp4": everywhere(lp.Microscaling("fp4_e2m1", "dithered")),
}
CASES = [
    (dense, "int8", "integer", averaging),
    (dense, "per_channel", "integer", adam),
    (dense, "stochastic", "integer", narrow_adam),
    (dense, "int16", "integer", sgd),
    (dense, "stochastic", "simulated", averaging),
    (dense, "bfloat16", "simulated", sgd),
    (dense, "mxfp4", "simulated", adam),
    (images, "int8", "integer", sgd),
    (images, "per_channel", "integer", sgd),
    (images, "per_channel", "simulated", sgd),
    (images, "mxfp4", "simulated", sgd),
    (volumes, "per_channel", "integer", sgd),
    (volumes, "int8", "simulated", sgd),
    (tokens, "int8", "integer", sgd),
    (tokens, "per_channel", "integer", adam),
    (tokens, "int8", "simulated", narrow_adam),
    (tokens, "outliers", "integer", compact),
    (images, "outliers", "integer", compact),
    (mixed, "int8", "integer", compact),
    (mixed, "per_channel", "simulated", compact),
    (mixed, "per_channel", "integer", wrapped),
]


def compiled_model(body, precision, engine, optimizer):
    model = lp.quantize_model(network(body), PRECISIONS[precision], engine=engine)
    model.compile(optimizer(), "sparse_categorical_crossentropy", jit_compile=False)
    model.optimizer.build(model.trainable_variables)
    return model


def batch_of(model, size):
    inputs = model.inputs[0]
    return tf.TensorSpec((size, *inputs.shape[1:]), inputs.dtype), tf.TensorSpec((size,), "int32")


@pytest.mark.slow
def test_a_step_on_the_integer_engine():
    with eager_uses() as uses:
        model = compiled_model(mixed, "outliers", "integer", sgd)
    uses |= traced_uses(model.train_step, batch_of(model, 2))
    assert any(use.compiled for use in uses)
    assert_a_gpu_runs(uses)


@on_request
@pytest.mark.parametrize(("body", "precision", "engine", "optimizer"), CASES)
def test_conversion_and_steps(body, precision, engine, optimizer):
    with eager_uses() as uses:
        model = compiled_model(body, precision, engine, optimizer)
    # On a GPU, Keras compiles the whole step by default. Without that, a small batch of a known
    # size is rounded by single ops, and a batch of an unknown size by compiled pieces.
    for size, jit_compile in ((2, False), (None, False), (2, True)):
        for step in (model.train_step, model.predict_step):
            uses |= traced_uses(step, batch_of(model, size), jit_compile=jit_compile)
    assert_a_gpu_runs(uses)


@on_request
@pytest.mark.parametrize("precision", ["per_channel", "stochastic"])
def test_eager_training_and_saving(engine, precision, tmp_path):
    x, y = np.ones((2, 32), "float32"), np.arange(2)
    with eager_uses() as uses:
        model = compiled_model(dense, precision, engine, sgd)
        model.run_eagerly = True
        model.fit(x, y, verbose=0, callbacks=[lp.ClassifierBitWidth()])
        model.predict(x, verbose=0)
        model.set_weights(model.get_weights())
        model.save(tmp_path / "model.keras")
        lp.dequantize_model(keras.saving.load_model(tmp_path / "model.keras"))
        lp.save_fixed_point(model, tmp_path / "weights.npz")
    assert_a_gpu_runs(uses)


@on_request
def test_mirrored_training(engine):
    strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
    with eager_uses() as uses, strategy.scope():
        model = compiled_model(dense, "per_channel", engine, averaging)
    uses |= traced_uses(lambda batch: strategy.run(model.train_step, (batch,)), batch_of(model, 2))
    assert_a_gpu_runs(uses)


def test_the_check_finds_missing_kernels():
    def function(x):
        compiled = tf.function(lambda x: tf.strings.length(tf.as_string(x)), jit_compile=True)
        return tf.reduce_max(x), tf.reduce_max(tf.cast(x, tf.uint8)), compiled(x)

    missing = {use for use in traced_uses(function, tf.TensorSpec([3])) if not has_kernel(use)}
    assert missing >= {Use("Max", ("T=uint8", "Tidx=int32")), Use("StringLength", (), True)}
    assert Use("Max", ("T=float32", "Tidx=int32")) not in missing
