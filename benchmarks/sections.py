"""One function per table. Its docstring is the table's title."""

import argparse
import functools
import json
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

import tf_lowprec as lp
from benchmarks import arms, rivals, timing, workloads
from benchmarks.speed import Rows, memory, products, scaling, speed
from tf_lowprec.weights.integer import stored_variables

ROOT = Path(__file__).parent.parent
ENGINES = arms.ARMS[1:]


def storage(_: argparse.Namespace) -> Rows:
    """bytes per parameter in the variables of the model and its optimizer"""
    work = workloads.SPEED["mlp"]
    for arm in arms.ARMS:
        model, row = arms.model_for(arm, work), {"arm": arm}
        sgd, adam = (
            (keras.optimizers.SGD, keras.optimizers.Adam)
            if arm == "fp32"
            else (lp.LazySGD, lp.LazyAdam)
        )
        for name, optimizer in [("SGD", sgd(momentum=0.9)), ("Adam", adam())]:
            optimizer.build(model.trainable_variables)
            size = sum(
                v.numpy().nbytes for v in stored_variables(model.weights) + optimizer.variables
            )
            row[name] = f"{size / model.count_params():.2f}"
        yield row


def conversion(_: argparse.Namespace) -> Rows:
    """cost of quantize_model; memory is the peak of Python's allocations, in a second run"""
    sys.setrecursionlimit(10_000)  # Keras walks a graph by recursion.
    models = {
        f"{depth} layers": keras.Sequential(
            [keras.Input((16,)), *(keras.layers.Dense(16) for _ in range(depth))]
        )
        for depth in (100, 1000)
    }
    models["ResNet50"] = keras.applications.ResNet50(weights=None)
    for name, model in models.items():
        row: dict[str, Any] = {"model": name}
        for arm in ("default", *ENGINES):
            start = time.perf_counter()
            arms.converted(arm, model)
            row[f"{arm} s"] = f"{time.perf_counter() - start:.1f}"
        tracemalloc.start()
        lp.quantize_model(model)
        row["MiB"] = f"{tracemalloc.get_traced_memory()[1] / 2**20:.1f}"
        tracemalloc.stop()
        yield row


def serving(options: argparse.Namespace) -> Rows:
    """size of the export, and its latency over that of Keras's float export, in a session"""
    for name in ("mlp", "lenet"):
        work = workloads.SPEED[name]
        model = arms.model_for("integer", work)
        with tempfile.TemporaryDirectory() as directory:
            paths = {kind: Path(directory, kind, "1") for kind in ("keras", "float", "dynamic")}
            lp.dequantize_model(model).export(str(paths["keras"]), verbose=False)
            for kind in ("float", "dynamic"):
                lp.export_saved_model(model, paths[kind], activations=kind)
            size = sum(f.stat().st_size for f in paths["float"].rglob("*") if f.is_file())
            servers = {kind: _session(path) for kind, path in paths.items()}
        for batch in (1, 64):
            x = work.data()[0][:batch]
            times = timing.medians(
                {k: functools.partial(s, x) for k, s in servers.items()}, options.seconds / 3
            )
            yield {
                "work": name,
                "bytes/weight": f"{size / model.count_params():.3f}",
                "batch": batch,
                "keras ms": f"{times['keras'] * 1e3:.2f}",
                **{kind: f"{times[kind] / times['keras']:.2f}" for kind in ("float", "dynamic")},
            }


def monitor(options: argparse.Namespace) -> Rows:
    """time that PrecisionMonitor adds at its default interval, and once to trace its step"""
    work = workloads.SPEED["lenet"]
    for engine in ENGINES:
        model = arms.model_for(engine, work)
        model.compile(lp.LazySGD(1e-3, 0.9), keras.losses.SparseCategoricalCrossentropy(True))
        data = tf.data.Dataset.from_tensors(work.data()).repeat(10)
        plain = functools.partial(model.fit, data, shuffle=False, verbose=0)
        sampled = functools.partial(plain, callbacks=[lp.PrecisionMonitor(interval=1)])
        plain()
        start = time.perf_counter()
        sampled()
        first = time.perf_counter() - start
        times = timing.medians({"plain": plain, "sampled": sampled}, options.seconds / 2)
        ratio = times["sampled"] / times["plain"]
        yield {
            "engine": engine,
            "sampled step / plain step": f"{ratio:.2f}",
            "added": f"{(ratio - 1) / lp.PrecisionMonitor().interval:.1%}",
            "tracing s": f"{first - times['sampled']:.1f}",
        }


def other_tools(options: argparse.Namespace) -> Rows:
    """time of their INT8 step over their own FP32's, the faster mode of each"""
    for tool, packages in rivals.PACKAGES.items():
        environment = ROOT / "runs" / "environments" / tool
        python = environment / "bin" / "python"
        if not python.exists():
            subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        _last_line(python, "-m", "pip", "install", "--no-compile", *packages)
        ratios = json.loads(_last_line(python, "-m", "benchmarks.rivals", tool, options.seconds))
        yield {"tool": tool, **{name: f"{ratio:.2f}" for name, ratio in ratios.items()}}


def _last_line(*command: Any) -> str:
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, cwd=ROOT)
    if result.returncode:
        raise SystemExit(f"{' '.join(map(str, command))} failed:\n{result.stderr}")
    return result.stdout.splitlines()[-1]


def _session(path: Path) -> Any:
    """Loads a model as TF-Serving does."""
    session = tf.compat.v1.Session(graph=tf.Graph())
    with session.graph.as_default():
        loaded = tf.compat.v1.saved_model.load(session, ["serve"], str(path))
    signature = loaded.signature_def["serving_default"]
    (x,), (y,) = signature.inputs.values(), signature.outputs.values()
    run = session.make_callable(y.name, [x.name])
    return lambda batch: np.asarray(run(batch))


ALL = {
    f.__name__: f
    for f in (speed, products, scaling, storage, memory, conversion, serving, monitor, other_tools)
}
