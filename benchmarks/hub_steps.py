"""Time and memory of fine-tuning models from the Hugging Face Hub, over the first arm's.

Each arm has a process of its own. Peak memory is above the import, with loading and conversion.
The last column is the whole process's.
"""

import argparse
import sys
import time
from collections.abc import Iterator
from typing import Any

import keras
import keras_hub  # noqa: F401  # Its import is not to count as an arm's memory.
import numpy as np
from sklearn.datasets import load_sample_images

from benchmarks import accuracy_arms, hub, timing, worker
from tf_lowprec.diagnostics.table import render

WORK = ("smollm2", "smollm2_lora", "distilgpt2", "distilbert", "vit", "resnet50")
# These have longer texts: so many, of so many tokens.
LONG = {"distilgpt2_long": (5, 1024), "smollm2_1024": (1, 1024), "smollm2_2048": (1, 2048)}
ARMS = ("fp32", "mixed_bfloat16", "pytorch", "int8")
# `on_batch` is `int8` through `train_on_batch`, which looks at no batch.
OTHER_ARMS = ("per_channel", "outliers", "on_batch", "pytorch_compiled")


def photographs() -> np.ndarray:
    """Cuts eight squares out of scikit-learn's two photographs."""
    both = np.float32(load_sample_images().images)
    return np.concatenate([both[:, y : y + 224, x : x + 224] for y in (0, 200) for x in (0, 400)])


def start(work: str, arm: str, _: bool) -> tuple[Any, float]:
    """Loads a model and compiles it. Returns its step, and the time at which it was loaded."""
    keras.config.set_dtype_policy(arm if arm == "mixed_bfloat16" else "float32")
    name = work.partition("_")[0]
    model, batch = hub.model_and_batch(name, photographs)
    if work in LONG:
        batch = hub.passages(name, ["science"], *LONG[work])
    assert model.compute_dtype == keras.config.dtype_policy().compute_dtype
    if work.endswith("_lora"):
        model.backbone.enable_lora(8)
    loaded, loss = time.perf_counter(), keras.losses.SparseCategoricalCrossentropy(True)
    model.compile(keras.optimizers.Adam(1e-6), loss, jit_compile=False)
    if arm not in ("fp32", "mixed_bfloat16"):
        model = accuracy_arms.converted(model, "int8" if arm == "on_batch" else arm)
    if arm == "on_batch":
        return lambda: model.train_on_batch(*batch), loaded
    return timing.step_on(model, batch), loaded


def started(work: str, arm: str, options: argparse.Namespace) -> worker.Worker:
    if arm.startswith("pytorch"):
        mode = worker.Mode(jit=arm == "pytorch_compiled")
        return worker.Worker(work, arm, mode, "benchmarks.pytorch_steps", options.pytorch)
    return worker.Worker(work, arm, worker.Mode("oneDNN", "1"), __spec__.name)


def rows(options: argparse.Namespace) -> Iterator[dict[str, Any]]:
    for work in options.work:
        arms = {arm: started(work, arm, options) for arm in options.arms}
        times = timing.medians(arms, options.seconds)
        found = {arm: np.array([times[arm], w.first, w.peak / 2**20]) for arm, w in arms.items()}
        whole = {arm: (w.floor + w.peak) >> 20 for arm, w in arms.items()}
        del arms
        for arm, own in found.items():
            cells = [
                f"{a:.4g} ({b:.2f})" for a, b in zip(own, own / found[options.arms[0]], strict=True)
            ]
            names = "step, s", "to the first step, s", "peak, MiB"
            yield {
                "work": work,
                "arm": arm,
                **dict(zip(names, cells, strict=True)),
                "in all": whole[arm],
            }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.hub_steps", description=__doc__)
    parser.add_argument("--work", nargs="+", choices=[*WORK, *LONG], default=WORK)
    parser.add_argument("--arms", nargs="+", choices=[*ARMS, *OTHER_ARMS], default=ARMS)
    parser.add_argument(
        "--pytorch", default=".venv-pytorch/bin/python", help="a Python that has PyTorch"
    )
    parser.add_argument("--seconds", type=float, default=20, help="least time for each comparison")
    found = []
    for row in rows(parser.parse_args()):
        print(row, file=sys.stderr, flush=True)  # Progress.
        found.append(row)
    print(render(found))


if __name__ == "__main__":
    main()
