"""The time and the peak memory of a training step, through plain `fit`."""

import dataclasses
import os
import sys
import time
from argparse import Namespace
from typing import Any

import keras
import numpy as np

from benchmarks import arms, hub, timing, workloads
from benchmarks.stepping import Worker
from benchmarks.tables import Rows, table

HUB = ("smollm2", "smollm2_lora", "distilgpt2", "distilbert", "vit", "resnet50")
# These have other texts: so many, of so many tokens.
LONG = {"smollm2-360M": (1, 256), "distilgpt2_long": (5, 1024)}
LONG |= {"smollm2_1024": (1, 1024), "smollm2_2048": (1, 2048)}
# An arm whose name starts with one of these runs that module, in the environment `.venv-NAME`.
TOOLS = {"pytorch": "pytorch_steps", "tfmot": "rivals", "qkeras": "rivals"}


def start(work: str, arm: str) -> tuple[Any, float]:
    """Makes a worker's step. Returns it, and the time at which the float model stood."""
    if work in workloads.ALL:
        model, built = workloads.ALL[work].model(keras), time.perf_counter()
        model, batch = arms.with_sgd(model, arm), workloads.ALL[work].data()
    else:
        keras.config.set_dtype_policy(arm if arm == "mixed_bfloat16" else "float32")
        model, batch = hub.model_and_batch(work.partition("_")[0], *LONG.get(work, ()))
        assert model.compute_dtype == keras.config.dtype_policy().compute_dtype
        if work.endswith("_lora"):
            model.backbone.enable_lora(8)
        built, model = time.perf_counter(), arms.with_adam(model, arm, 1e-6)
    if arm == "on_batch":  # This is `int8` without the look that `fit` takes at a batch.
        return lambda: model.train_on_batch(*batch), built
    return timing.step_on(model, batch), built


def _worker(work: str, arm: str) -> Worker:
    env = os.environ | {"TF_ENABLE_ONEDNN_OPTS": "0" if arm.endswith("_plain") else "1"}
    if (tool := arm.partition("_")[0]) in TOOLS:
        env |= {"PYTHONPATH": "", "TF_USE_LEGACY_KERAS": str(int(tool == "tfmot"))}
        return Worker(f".venv-{tool}/bin/python", env, work, arm, f"benchmarks.{TOOLS[tool]}")
    imports = [] if work in workloads.ALL else ["keras_hub", "sklearn.datasets"]
    return Worker(sys.executable, env, work, arm, *imports, __name__)


@table(workloads.SPEED, ["fp32", "fp32_plain", "int8", "paper"], workloads.MEMORY)
def steps(work: str, options: Namespace) -> Rows:
    """A step, the time to the first one's end, and peak memory, over the first arm's."""
    workers = {arm: _worker(work, arm) for arm in options.arms}
    times = timing.medians(workers, options.seconds)
    # They are rounded first, so that each ratio follows from the figures beside it.
    found = {
        arm: np.array([float(f"{times[arm]:.3g}"), round(each.first, 1), each.peak >> 20])
        for arm, each in workers.items()
    }
    for arm, own in found.items():
        cells = map("{:g} ({:.2f})".format, own, own / found[options.arms[0]])
        row = dict(zip(("step, s", "first step, s", "peak, MiB"), cells, strict=True))
        yield {"arm": arm, **row, "with imports": (workers[arm].floor + workers[arm].peak) >> 20}


@table(workloads.KINDS, ["fp32", "int8"])
def kinds(work: str, options: Namespace) -> Rows:
    """The same for other kinds of layer than Dense and plain convolutions."""
    return steps(work, options)


@table([*HUB, "smollm2-360M"], ["fp32", "mixed_bfloat16", "pytorch", "int8"], LONG)
def hub_steps(work: str, options: Namespace) -> Rows:
    """The same for fine-tuning models from the Hugging Face Hub."""
    # The arms run side by side, and four of the largest model would take over 24 GiB.
    if work == "smollm2-360M" and len(options.arms) > 3:
        options = Namespace(**vars(options) | {"arms": ["fp32", "pytorch", "int8"]})
    return steps(work, options)


@table(workloads.SPEED, ["paper"])
def scaling(work: str, options: Namespace) -> Rows:
    """A step at ten times the batch, over ten steps at the batch."""
    small = workloads.SPEED[work]
    sizes = small, dataclasses.replace(small, batch=10 * small.batch)
    for arm in options.arms:
        both = {w: timing.step_on(arms.with_sgd(w.model(keras), arm), w.data()) for w in sizes}
        one, ten = timing.medians(both, 0).values()
        yield {"arm": arm, "ratio": f"{ten / one / 10:.2f}"}
