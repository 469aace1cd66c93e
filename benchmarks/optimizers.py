"""Times the optimizers' updates, and measures the memory that their gradients and tables take."""

import functools
import gc
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

import tf_lowprec as lp
from benchmarks import arms, stepping
from benchmarks.tables import Rows, table
from benchmarks.timing import Stepper, medians

SHAPES = {"256": (256, 256), "1024": (1024, 1024), "2048": (2048, 4096)}
OPTIMIZERS: dict[str, Callable[[], Any]] = {
    "float Adam": keras.optimizers.Adam,
    "LazyAdam": lp.LazyAdam,
    "compact": lp.LazyAdam.compact,
    "compact, sparse_updates": functools.partial(lp.LazyAdam.compact, sparse_updates=True),
    "compact, global_clipnorm": functools.partial(lp.LazyAdam.compact, global_clipnorm=1.0),
    "Lazy(AdamW), global_clipnorm": lambda: lp.Lazy(keras.optimizers.AdamW(global_clipnorm=1.0)),
    "Lazy(AdamW)": lambda: lp.Lazy(keras.optimizers.AdamW()),
}


def converted(model: keras.Model, arm: str, recipe: str = "per_channel") -> keras.Model:
    return arms.converted(model, "fp32" if arm == "float Adam" else recipe, classifier=None)


def update_step(arm: str, recipe: str, shape: tuple[int, int]) -> Callable[[], Any]:
    """Four updates of one kernel, from gradients that are given."""
    layer = keras.layers.Dense(shape[1], use_bias=False)
    model = converted(keras.Sequential([keras.Input(shape[:1]), layer]), arm, recipe)
    optimizer, gradients = OPTIMIZERS[arm](), [tf.random.normal(shape) for _ in range(4)]
    optimizer.build(model.trainable_variables)
    return tf.function(lambda: [optimizer.apply([gradient]) for gradient in gradients])


@table(SHAPES, ["float Adam", "LazyAdam", "compact", "Lazy(AdamW)"])
def updates(work: str, options: Namespace) -> Rows:
    """The update of one kernel, in nanoseconds a parameter."""
    for recipe in ("paper", "per_channel"):
        steps = {arm: update_step(arm, recipe, SHAPES[work]) for arm in options.arms}
        times, size = medians(steps, options.seconds / 4), 4 * np.prod(SHAPES[work])
        yield {"recipe": recipe} | {arm: f"{time / size * 1e9:.2f}" for arm, time in times.items()}


def training_step(model: keras.Model, arm: str, x: np.ndarray) -> Callable[[], Any]:
    """One whole step of `fit`, on each batch of `x` in turn."""
    model.compile(OPTIMIZERS[arm](), "mse", jit_compile=False)
    y = np.random.default_rng(1).normal(size=(*x.shape[:2], 1)).astype("float32")
    return Stepper(model, tf.data.Dataset.from_tensor_slices((x, y)))


def table_step(arm: str, rows: int) -> Callable[[], Any]:
    """A table of `rows` by 64 under a small head, with 4,096 random ids a step."""
    layers = [keras.Input((), dtype="int32"), keras.layers.Embedding(rows, 64)]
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


def peak_of(step: Callable[[], Any]) -> int:
    stepping.reset_peak()
    for _ in range(4):
        step()
    return stepping.peak()


def measure(name: str, *arguments: Any) -> dict[str, int]:
    """Measures the MiB of a step's maker. The process must not have done anything else."""
    tf.zeros(1)
    floor = stepping.resident()
    step = {"table": table_step, "stack": stack_step}[name](*arguments)
    built, first = stepping.peak(), peak_of(step)
    resting, later = stepping.resident(), peak_of(step)
    found = {"in training": max(first, later), "with building": max(built, first, later)}
    return {k: (x - floor) >> 20 for k, x in found.items()} | {
        "within a step": (later - resting) >> 20
    }


def measured(*arguments: Any) -> dict[str, int]:
    """Calls `measure` in a new process, which gives freed tensors straight back to the system."""
    settings = {"TF_ENABLE_ONEDNN_OPTS": "0", "MALLOC_MMAP_THRESHOLD_": "65536"}
    return stepping.apart(measure, *arguments, **settings)


@table(["24", "48"], ["LazyAdam", "compact", "Lazy(AdamW)", "compact, global_clipnorm"])
def stack(work: str, options: Namespace) -> Rows:
    """The MiB that a step of so many Dense layers takes, above the memory between steps."""
    yield {arm: measured("stack", arm, int(work))["within a step"] for arm in options.arms}


@table(["2000000", "20000"], ["float Adam", "compact", "compact, sparse_updates"])
def sparse(work: str, options: Namespace) -> Rows:
    """The time and the MiB of a step on a table of so many rows."""
    times = medians({arm: table_step(arm, int(work)) for arm in options.arms}, options.seconds / 4)
    for arm, time in times.items():
        yield {"arm": arm, "ms": f"{1e3 * time:.1f}", **measured("table", arm, int(work))}
