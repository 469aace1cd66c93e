"""Times the optimizers' updates, and measures the memory that their gradients and tables take."""

import argparse
import functools
import gc
import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

import tf_lowprec as lp
from benchmarks.timing import Stepper, medians
from tf_lowprec.diagnostics.table import render

PRECISIONS = {"tensor": lp.Precision(), "channel": lp.Precision.per_channel()}
OPTIMIZERS: dict[str, Callable[[], Any]] = {
    "float Adam": keras.optimizers.Adam,
    "LazyAdam": lp.LazyAdam,
    "compact": lp.LazyAdam.compact,
    "compact, sparse_updates": functools.partial(lp.LazyAdam.compact, sparse_updates=True),
    "compact, global_clipnorm": functools.partial(lp.LazyAdam.compact, global_clipnorm=1.0),
    "Lazy(AdamW)": lambda: lp.Lazy(keras.optimizers.AdamW()),
}
ROWS = 2_000_000


def converted(model: keras.Model, arm: str, per: str = "channel") -> keras.Model:
    if arm == "float Adam":
        return model
    return lp.quantize_model(model, PRECISIONS[per], engine="integer", classifier=None)


def update_step(arm: str, per: str, shape: tuple[int, int]) -> Callable[[], Any]:
    """Four updates of one kernel, from gradients that are given."""
    layer = keras.layers.Dense(shape[1], use_bias=False)
    model = converted(keras.Sequential([keras.Input(shape[:1]), layer]), arm, per)
    optimizer, gradients = OPTIMIZERS[arm](), [tf.random.normal(shape) for _ in range(4)]
    optimizer.build(model.trainable_variables)
    return tf.function(lambda: [optimizer.apply([gradient]) for gradient in gradients])


def updates(options: argparse.Namespace) -> list[dict[str, Any]]:
    arms, rows = ("float Adam", "LazyAdam", "compact", "Lazy(AdamW)"), []
    for shape in [(256, 256), (1024, 1024), (2048, 4096)]:
        for per in PRECISIONS:
            times = medians({arm: update_step(arm, per, shape) for arm in arms}, options.seconds)
            each = {arm: f"{time / 4 / np.prod(shape) * 1e9:.2f}" for arm, time in times.items()}
            rows.append({"ns a parameter": str(shape), "per": per, **each})
    return rows


def training_step(model: keras.Model, arm: str, x: np.ndarray) -> Callable[[], Any]:
    """One whole step of `fit`, on each batch of `x` in turn."""
    model.compile(OPTIMIZERS[arm](), "mse", jit_compile=False)
    y = np.random.default_rng(1).normal(size=(*x.shape[:2], 1)).astype("float32")
    return Stepper(model, tf.data.Dataset.from_tensor_slices((x, y)))


def table_step(arm: str, rows: int, initializer: str = "uniform") -> Callable[[], Any]:
    """A table of `rows` by 64 under a small head, with 4,096 random ids a step.

    Keras's "uniform" holds three float tables at once. "in one piece" draws only the one.
    """
    start = (
        initializer if initializer == "uniform" else lambda shape, dtype: tf.random.uniform(shape)
    )
    layers = [keras.Input((), dtype="int32"), keras.layers.Embedding(rows, 64, start)]
    model = keras.Sequential([*layers, keras.layers.Dense(64, "relu"), keras.layers.Dense(1)])
    model, layers = converted(model, arm), []
    gc.collect()  # The float model.
    ids = np.random.default_rng(0).integers(rows, size=(64, 4096), dtype="int32")
    return training_step(model, arm, ids)


def stack_step(arm: str, depth: int) -> Callable[[], Any]:
    """Dense layers of 1,024 units, each with a gradient of 4 MiB, on a batch of 8."""
    layers = [keras.layers.Dense(1024, "relu") for _ in range(depth)]
    model = keras.Sequential([keras.Input((1024,)), *layers, keras.layers.Dense(1)])
    x = np.random.default_rng(0).normal(size=(4, 8, 1024)).astype("float32")
    return training_step(converted(model, arm), arm, x)


def resident(field: str) -> int:
    """Reads "VmRSS" or "VmHWM", in MiB: the process's memory now, or its peak."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) // 1024


def peak_of(step: Callable[[], Any]) -> int:
    Path("/proc/self/clear_refs").write_text("5")  # This resets the peak.
    for _ in range(4):
        step()
    return resident("VmHWM")


def measure(name: str, *arguments: Any) -> dict[str, int]:
    """Measures the memory of a step's maker. The process must not have done anything else."""
    tf.zeros(1)
    floor = resident("VmRSS")
    step = {"table": table_step, "stack": stack_step}[name](*arguments)
    built, first = resident("VmHWM"), peak_of(step)
    resting, later = resident("VmRSS"), peak_of(step)
    peaks = {
        "in training": max(first, later) - floor,
        "with building": max(built, first, later) - floor,
    }
    return {"import": floor, **peaks, "within a step": later - resting}


def measured(*arguments: Any) -> dict[str, int]:
    """Calls `measure` in a new process, which gives freed tensors straight back to the system."""
    code = f"import json, benchmarks.optimizers as b; print(json.dumps(b.measure(*{arguments!r})))"
    settings = {"TF_ENABLE_ONEDNN_OPTS": "0", "MALLOC_MMAP_THRESHOLD_": "65536"}
    where = {"env": os.environ | settings, "cwd": Path(__file__).parent.parent}
    return json.loads(subprocess.check_output([sys.executable, "-c", code], **where))


def stack(_: argparse.Namespace) -> list[dict[str, Any]]:
    arms = "LazyAdam", "compact", "Lazy(AdamW)", "compact, global_clipnorm"
    return [
        {"MiB within a step": arm}
        | {f"{n} layers": measured("stack", arm, n)["within a step"] for n in (24, 48)}
        for arm in arms
    ]


def table_memory(_: argparse.Namespace) -> list[dict[str, Any]]:
    return [
        {"MiB": arm, "initializer": start, **measured("table", arm, ROWS, start)}
        for start in ("uniform", "in one piece")
        for arm in ("float Adam", "compact, sparse_updates")
    ]


def table_time(options: argparse.Namespace) -> list[dict[str, Any]]:
    cases = [(arm, ROWS) for arm in ("float Adam", "compact", "compact, sparse_updates")]
    cases.append(("compact, sparse_updates", ROWS // 100))
    times = medians({case: table_step(*case) for case in cases}, options.seconds)
    return [{"arm": a, "rows": n, "ms": f"{1e3 * time:.1f}"} for (a, n), time in times.items()]


def main() -> None:
    sections = {f.__name__: f for f in (updates, stack, table_time, table_memory)}
    parser = argparse.ArgumentParser("python -m benchmarks.optimizers", description=__doc__)
    parser.add_argument("section", choices=sections, help="those of memory need Linux")
    parser.add_argument("--seconds", type=float, default=5, help="for each comparison of times")
    options = parser.parse_args()
    print(render(sections[options.section](options)))


if __name__ == "__main__":
    main()
