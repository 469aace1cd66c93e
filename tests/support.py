"""NumPy oracles, and helpers that several test files use."""

import contextlib
import functools
import os
import re
import subprocess
import sys
from pathlib import Path

import gfloat
import gfloat.formats
import keras
import numpy as np
import pytest
import tensorflow as tf
from tensorflow.python.eager import context
from tensorflow.python.framework import op_callbacks

import tf_lowprec as lp

ROOT = Path(__file__).parent.parent
PAPER = lp.Precision()
FINE = lp.Precision(24, 24, 24)
BOTH_PRECISIONS = [
    pytest.param(lp.Precision(), id="tensor"),
    pytest.param(lp.Precision.per_channel(), id="channel", marks=pytest.mark.slow),
]


def encode(x, bits):
    x = np.asarray(x, np.float64)
    top = np.abs(x).max(initial=0)
    exponent = max(int(np.frexp(top)[1]) - 1 - (bits - 2), -100) if top else -100
    limit = 2 ** (bits - 1) - 1
    return np.clip(np.rint(np.ldexp(x, -exponent)), -limit, limit), exponent


def q(x, bits=8):
    return np.ldexp(*encode(x, bits))


def on_grid(x, bits=8):
    return np.array_equal(q(x, bits), np.asarray(x))


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype("float32")


def integers(high, *shape, seed=0):
    return np.random.default_rng(seed).integers(high, size=shape).astype("int32")


def floats(model):
    """The model's weights as floats, on either engine."""
    return lp.dequantize_model(model).get_weights()


def assert_same(first, second):
    first, second = keras.tree.flatten(first), keras.tree.flatten(second)
    assert len(first) == len(second) > 0
    for a, b in zip(first, second, strict=True):
        a, b = (tf.convert_to_tensor(x) if isinstance(x, tf.IndexedSlices) else x for x in (a, b))
        np.testing.assert_array_equal(np.asarray(a), np.asarray(b), strict=True)


def assert_close(actual, expected, tolerance=1e-4):
    """Relative to each expected tensor's largest value."""
    actual, expected = keras.tree.flatten(actual), keras.tree.flatten(expected)
    assert len(actual) == len(expected) > 0
    for a, b in zip(actual, expected, strict=True):
        a, b = (np.asarray(tf.convert_to_tensor(x)) for x in (a, b))
        assert a.shape == b.shape
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * max(np.abs(b).max(), 1e-2))


def forward_backward(model, x, **kwargs):
    """Outputs, input gradients and weight gradients, for fixed random output gradients."""
    x = keras.tree.map_structure(tf.constant, x)
    sources = [t for t in keras.tree.flatten(x) if t.dtype.is_floating]
    with tf.GradientTape() as tape:
        tape.watch(sources)
        outputs = keras.tree.flatten(model(x, **kwargs))
    seeds = [tf.constant(normal(*y.shape, seed=7)) for y in outputs]
    dx, dw = tape.gradient(outputs, [sources, model.trainable_weights], seeds)
    return outputs, [g for g in dx if g is not None], dw


@contextlib.contextmanager
def ops_run():
    """The types of the ops that the block runs eagerly or traces, in called functions too.

    Each of TensorFlow's own products is listed as "float product".
    """
    found, seen = set(), set()

    def note(op):
        is_product = op.startswith(("MatMul", "BatchMatMul", "Einsum", "Conv", "DepthwiseConv"))
        found.add("float product" if is_product else op)

    def look_inside(name):
        """A function may have been traced before the block."""
        if name not in seen and context.context().has_function(name):
            seen.add(name)
            for node in context.context().get_function_def(name).node_def:
                note(node.op)
                for attribute in node.attr.values():
                    look_inside(attribute.func.name)

    def callback(op, inputs, attrs, outputs, op_name=None, graph=None):
        op = tf.compat.as_str(op)
        note(op)
        for name in [op, *(getattr(value, "name", "") for value in attrs or ())]:
            look_inside(name)

    with on_each_op(callback):
        yield found


@contextlib.contextmanager
def on_each_op(callback):
    """Makes TensorFlow call `callback` for each op that is run or traced in the block."""
    op_callbacks.add_op_callback(callback)
    try:
        yield
    finally:
        op_callbacks.remove_op_callback(callback)


def live_ops(function, x=None, specs=None):
    """The types of the ops that a function's results need, and those results."""
    given = [] if x is None else [keras.tree.map_structure(tf.constant, x)]
    traced = tf.function(function).get_concrete_function(*[specs] * len(given))
    seen, rest = set(), [y.op for y in traced.outputs]
    while rest:
        new = {y.op for y in rest.pop().inputs} - seen
        seen |= new
        rest += new
    return {op.type for op in seen}, traced(*given)


def products_in(ops):
    """The routes that multiplied among `ops`: "native" or "float"."""
    names = {"LowprecOutput": "native", "float product": "float"}
    return {names[op] for op in ops if op in names}


@functools.cache
def mirrored():
    """One strategy for all tests, because the collectives of two in one process clash."""
    return tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])


def mlp(*widths, inputs=6):
    hidden = [keras.layers.Dense(w, "relu", name=f"hidden{i}") for i, w in enumerate(widths[:-1])]
    head = keras.layers.Dense(widths[-1], name="head")
    return keras.Sequential([keras.Input((inputs,), name="x"), *hidden, head])


def python_blocks(page):
    """The code of a Markdown page, block by block."""
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def run_python(*args, cwd=None, **environment):
    env = {**os.environ, "PYTHONPATH": str(ROOT / "tests"), **environment}
    result = subprocess.run(
        [sys.executable, *map(str, args)], capture_output=True, text=True, cwd=cwd, env=env
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def exponents_apart(x, axes, bits=8, outliers=False, dither=False):
    """The exponent for each index of `axes`, and by how much outliers have lowered it."""
    x = np.abs(np.asarray(x, np.float64))
    others = tuple(i for i in range(x.ndim) if i not in [a % x.ndim for a in axes])
    top = x.max(others, keepdims=True)
    usual = np.where(top > 0, np.maximum(np.frexp(top)[1] - 1 - (bits - 2), -100), -100)
    count, extra = x.size // top.size, np.zeros_like(usual)
    is_per_channel = x.ndim > 1 and [a % x.ndim for a in axes] == [x.ndim - 1]
    allowed = np.maximum(
        count // (128 if is_per_channel else 32), np.minimum(np.ceil(count / 4), 4)
    )
    for more in range(4 if dither or is_per_channel else 1, 1 + min(16, 24 - bits) * outliers):
        beyond = np.sum(np.ldexp(x, more - usual) > 2 ** (bits - 2) - 1, others, keepdims=True)
        extra[(beyond <= allowed) & (usual - more >= -100)] = more
    return usual - extra, extra


def q_apart(x, axes, bits=8, dither=False, pixels=1, outliers=False):
    """`x` rounded with an exponent for each index of `axes`.

    For the dither, its last axis is the channels, and a row holds so many `pixels`.
    """
    x = np.asarray(x, np.float64)
    exponent, extra = exponents_apart(x, axes, bits, outliers, dither)
    steps = np.ldexp(x, -exponent)
    line, channel = np.divmod(np.arange(x.size).reshape(x.shape), x.shape[-1])
    t = (40503 * (line // pixels) + 47975 * (line % pixels) + 27145 * channel) % 65536 / 65536
    limit = 2 ** (bits - 1 + extra) - 1
    whole = np.sign(steps) * np.floor(np.abs(steps) + t) if dither else np.rint(steps)
    return np.ldexp(np.clip(whole, -limit, limit), exponent)


def uneven(*shape, seed=0):
    """Normal values, with a scale of its own for each index of every axis."""
    rng = np.random.default_rng(seed)
    scales = np.ix_(*(2 ** rng.uniform(-3, 3, n) for n in shape))
    return np.float32(functools.reduce(np.multiply, scales, rng.normal(size=shape)))


def spiky(*shape, seed=0):
    """Normal values, a third of them zero, and one in forty up to 100,000 times as large."""
    rng = np.random.default_rng(seed)
    spikes = np.where(rng.random(shape) < 1 / 40, 10 ** rng.uniform(0, 5, shape), 1)
    return np.float32(rng.normal(size=shape) * spikes * (rng.random(shape) > 1 / 3))


ELEMENTS = {
    name: getattr(gfloat.formats, f"format_info_mx{name}")
    for name in ("int8", "fp8_e4m3", "fp8_e5m2", "fp6_e2m3", "fp6_e3m2", "fp4_e2m1")
}


def mx(x, element, axis=-1, mode=gfloat.RoundMode.TiesToEven):
    """`x` as gfloat rounds it, in blocks along `axis`."""
    info, shape = ELEMENTS[element].etype, np.shape(x)
    rows = np.moveaxis(np.atleast_1d(np.array(x, np.float64)), axis, -1)
    for index in np.ndindex(rows.shape[:-1]):
        for start in range(0, rows.shape[-1], 32):
            block = rows[index][start : start + 32]
            scale = gfloat.compute_scale_amax(info.emax, block)
            block[:] = [scale * gfloat.round_float(info, v / scale, mode, True) for v in block]
    return np.moveaxis(rows, -1, axis).reshape(shape)
