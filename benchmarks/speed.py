"""The tables of speed and peak memory. A function's docstring is its table's title."""

import argparse
import ctypes
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

import tf_lowprec as lp
from benchmarks import arms, timing, workloads
from benchmarks.worker import Mode, Worker
from tf_lowprec.backend.native import library

Rows = Iterator[dict[str, Any]]
PLAIN, ONEDNN, XLA = Mode("plain", "0"), Mode("oneDNN", "1"), Mode("XLA", "1", jit=True)
# The shapes of an input and of a kernel.
PRODUCTS = {
    "Dense": ((1024, 2048), (2048, 2048)),
    "Dense, small batch": ((64, 4096), (4096, 4096)),
    "3 x 3, 256 channels": ((32, 16, 16, 256), (3, 3, 256, 256)),
    "3 x 3, 16 channels": ((128, 32, 32, 16), (3, 3, 16, 16)),
    "1 x 1, 24 to 144": ((32, 24, 24, 24), (1, 1, 24, 144)),
    "depthwise 3 x 3": ((32, 24, 24, 144), (3, 3, 144, 1)),
}


def speed(options: argparse.Namespace) -> Rows:
    """time of a step, of the first step and peak memory, each over that of the best FP32"""
    for name in options.work:
        work = workloads.SPEED[name]
        modes = [PLAIN, ONEDNN] + [XLA] * (work.suits_xla and not options.no_xla)
        rivals = {mode: Worker(name, "fp32", mode) for mode in modes}
        trial = timing.medians(rivals, options.seconds / 4)
        best = min(modes, key=trial.__getitem__)
        first, peak = (min(getattr(w, key) for w in rivals.values()) for key in ("first", "peak"))
        steps = {"fp32": rivals[best]}
        del rivals
        steps |= {arm: Worker(name, arm, Mode()) for arm in ("default", "integer")}
        in_float = dataclasses.replace(best, jit=False)  # XLA would run no native op.
        for arm in ["simulated"] + ["fused"] * work.normalizes:
            steps[arm] = Worker(name, arm, in_float)
        times = timing.medians(steps, 3 * options.seconds)
        yield {
            "work": name,
            "batch": work.batch,
            "fp32 ms": f"{times['fp32'] * 1e3:.0f} {best.name}",
            **{arm: f"{times[arm] / times['fp32']:.2f}" for arm in list(steps)[1:]},
            "fused": f"{times['fused'] / times['fp32']:.2f}" if work.normalizes else "",
            "first step": f"{steps['default'].first / first:.2f} of {first:.1f} s",
            "memory": f"{steps['default'].peak / peak:.2f} of {peak >> 20} MiB",
        }


def memory(_: argparse.Namespace) -> Rows:
    """peak memory above the import, over FP32's in each of its modes"""
    for name in workloads.MEMORY:
        peaks = {arm: Worker(name, arm, Mode()).peak for arm in arms.ARMS[1:]}
        for mode in (PLAIN, ONEDNN):
            peak = Worker(name, "fp32", mode).peak
            ratios = {arm: f"{own / peak:.2f}" for arm, own in peaks.items()}
            yield {"work": name, "fp32 MiB": f"{peak >> 20} {mode.name}", **ratios}


def scaling(options: argparse.Namespace) -> Rows:
    """time of the integer engine's step at ten times the batch, over ten times that at the batch"""
    for name in options.work:
        small = workloads.SPEED[name]
        sizes = [dataclasses.replace(small, batch=n * small.batch) for n in (1, 10)]
        steps = {w: arms.step_for("integer", arms.model_for("integer", w), w) for w in sizes}
        times = timing.medians(steps, 0)
        keras.backend.clear_session()
        yield {"work": name, "ratio": f"{times[sizes[1]] / times[small] / 10:.2f}"}


def products(options: argparse.Namespace) -> Rows:
    """billions of multiply-adds a second, and their share of what the tile does in registers"""
    ops, rng = library.ops(), np.random.default_rng(0)
    if ops is None:
        return
    run_tiles = ctypes.CDLL(str(library.PATH)).lowprec_run_tiles
    run_tiles.restype = ctypes.c_int64

    def mantissas(shape: Any, least: float = -np.inf) -> tuple[tf.Tensor, tf.Tensor]:
        return lp.DynamicFixedPoint(8).encode(np.maximum(rng.standard_normal(shape), least))

    for name, (shape, kernel) in PRODUCTS.items():
        geometry = {"padding": 1, "depthwise": int(kernel[-1] == 1)}
        x, w = mantissas(shape, 0), mantissas(kernel)
        g = mantissas(ops.lowprec_output(*x, [], *w, [], **geometry).shape)
        steps = {
            "registers": run_tiles,
            "output": functools.partial(ops.lowprec_output, *x, [], *w, [], **geometry),
            "input gradient": functools.partial(
                ops.lowprec_input_gradient, *g, [], *w, shape, **geometry
            ),
            "weight gradient": functools.partial(
                ops.lowprec_weight_gradient, *x, [], *g, [], [], kernel, **geometry
            ),
        }
        times = timing.medians(steps, options.seconds / 4)
        limit, work = run_tiles() / times.pop("registers"), np.prod([*shape[:-1], *kernel])
        rates = {k: f"{work / t / 1e9:.0f} ({work / t / limit:.0%})" for k, t in times.items()}
        yield {"product": name, "registers": f"{limit / 1e9:.0f}", **rates}
