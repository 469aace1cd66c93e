"""What single parts cost: products, conversion and the monitor."""

import ctypes
import functools
import sys
import time
import tracemalloc
from argparse import Namespace
from typing import Any

import keras
import numpy as np
import tensorflow as tf

import tf_lowprec as lp
from benchmarks import arms, timing, workloads
from benchmarks.tables import Rows, table
from tf_lowprec.backend.native import library

# The shapes of an input and of a kernel.
PRODUCTS = {
    "dense": ((1024, 2048), (2048, 2048)),
    "dense_small_batch": ((64, 4096), (4096, 4096)),
    "3x3_256": ((32, 16, 16, 256), (3, 3, 256, 256)),
    "3x3_16": ((128, 32, 32, 16), (3, 3, 16, 16)),
    "1x1_24_144": ((32, 24, 24, 24), (1, 1, 24, 144)),
    "depthwise_3x3": ((32, 24, 24, 144), (3, 3, 144, 1)),
}


@table(PRODUCTS)
def products(work: str, options: Namespace) -> Rows:
    """Billions of multiply-adds a second, and their share of what the tile does in registers."""
    ops, rng, (shape, kernel) = library.ops(), np.random.default_rng(0), PRODUCTS[work]
    run_tiles = ctypes.CDLL(str(library.PATH)).lowprec_run_tiles
    run_tiles.restype = ctypes.c_int64

    def mantissas(shape: Any, least: float = -np.inf) -> tuple[tf.Tensor, tf.Tensor]:
        return lp.DynamicFixedPoint(8).encode(np.maximum(rng.standard_normal(shape), least))

    how = {"padding": 1, "depthwise": int(kernel[-1] == 1)}
    x, w = mantissas(shape, 0), mantissas(kernel)
    g = mantissas(ops.lowprec_output(*x, [], *w, [], **how).shape)
    steps = {
        "registers": run_tiles,
        "output": lambda: ops.lowprec_output(*x, [], *w, [], **how),
        "input gradient": lambda: ops.lowprec_input_gradient(*g, [], *w, shape, **how),
        "weight gradient": lambda: ops.lowprec_weight_gradient(*x, [], *g, [], [], kernel, **how),
    }
    times = timing.medians(steps, options.seconds / 8)
    limit, size = run_tiles() / times.pop("registers"), np.prod([*shape[:-1], *kernel])
    rates = {k: f"{size / t / 1e9:.0f} ({size / t / limit:.0%})" for k, t in times.items()}
    yield {"registers": f"{limit / 1e9:.0f}", **rates}


@table(["100", "1000", "resnet50"], ["int8", "paper"])
def conversion(work: str, options: Namespace) -> Rows:
    """Seconds to convert so many layers, and the peak of Python's allocations in a second run."""
    sys.setrecursionlimit(10_000)  # Keras walks a graph by recursion.
    if work == "resnet50":
        model = keras.applications.ResNet50(weights=None)
    else:
        model = workloads.Workload(1, (16,), workloads.dense(*[16] * int(work))).model(keras)
    for arm in options.arms:
        start = time.perf_counter()
        arms.converted(model, arm)
        seconds = time.perf_counter() - start
        tracemalloc.start()
        arms.converted(model, arm)
        yield {"arm": arm, "s": f"{seconds:.1f}", "MiB": tracemalloc.get_traced_memory()[1] >> 20}
        tracemalloc.stop()


@table(["lenet"], ["paper", "simulated"])
def monitor(work: str, options: Namespace) -> Rows:
    """The time that PrecisionMonitor adds at its default interval, and once to trace its step."""
    data = tf.data.Dataset.from_tensors(workloads.SPEED[work].data()).repeat(10)
    for arm in options.arms:
        model = arms.with_sgd(workloads.SPEED[work].model(keras), arm)
        plain = functools.partial(model.fit, data, shuffle=False, verbose=0)
        sampled = functools.partial(plain, callbacks=[lp.PrecisionMonitor(interval=1)])
        plain()
        start = time.perf_counter()
        sampled()
        first = time.perf_counter() - start
        usual, slower = timing.medians({0: plain, 1: sampled}, options.seconds / 4).values()
        added = (slower / usual - 1) / lp.PrecisionMonitor().interval
        row = {"arm": arm, "sampled over plain": f"{slower / usual:.2f}", "added": f"{added:.1%}"}
        yield row | {"tracing, s": f"{first - slower:.1f}"}
