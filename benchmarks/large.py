"""The whole process's memory while a language model is fine-tuned, from its loading onwards."""

import os
import subprocess
import tempfile
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import keras
import numpy as np

import tf_lowprec as lp
from benchmarks import hub, stepping
from benchmarks.tables import Rows, table

# Each is a model, a number of tokens and any options.
WORK = ("1.7B 256", "1.7B 256 lora", "360M 256", "360M 256 accumulated")
WORK += ("135M 256", "135M 4096", "135M 256 recompute", "135M 4096 recompute")
_RATE, _PROMPT = 2e-5, "The first law of science is"
_TOO_LARGE = "1.7B 256"  # Its float weights, gradients and moments take 25 GiB.


def _model(work: str, arm: str) -> keras.Model:
    size, _, *options = work.split()

    def build() -> keras.Model:
        model = hub.language_model(f"smollm2-{size}")
        if "lora" in options:
            model.backbone.enable_lora(8)
        more = {"gradient_accumulation_steps": 4, "global_clipnorm": 1.0}
        model.compile(keras.optimizers.Adam(_RATE, **more if "accumulated" in options else {}))
        return model

    return build() if arm == "fp32" else lp.quantize_model(build, recompute="recompute" in options)


def _train(model: keras.Model, count: int, length: int) -> float:
    """Trains on so many texts, one at a time. Returns the median seconds of a step."""
    ends: list[float] = []
    clock = keras.callbacks.LambdaCallback(
        on_batch_end=lambda *_, **__: ends.append(time.perf_counter())
    )
    x, y = hub.passages("smollm2", ["science", "computers", "people"], count, length)
    model.fit(x, y, batch_size=1, shuffle=False, verbose=0, callbacks=[clock])
    return float(np.median(np.diff(ends)))


def peak_of(work: str) -> list[float]:
    """Returns a step's seconds, the peak, and the peak that `memory_report` predicts."""
    model, length = _model(work, "int8"), int(work.split()[1])
    seconds = _train(model, 5 if "accumulated" in work else 3, length)
    return [seconds, stepping.peak(), lp.memory_report(model, 1, input_shape=(length,)).peak]


@table(WORK, ["int8", "pytorch"])
def large(work: str, options: Namespace) -> Rows:
    """The peak of the whole process, with imports and loading, and a step's time."""
    for arm in options.arms:
        if arm == "int8":
            seconds, *peaks = stepping.apart(peak_of, work)
        elif work == _TOO_LARGE:
            yield {"arm": arm, "step, s": "", "peak, GiB": "does not fit", "predicted": ""}
            continue
        else:
            line = [".venv-pytorch/bin/python", "-m", "benchmarks.pytorch_steps", *work.split()]
            env = os.environ | {"PYTHONPATH": ""}
            output = subprocess.check_output(line, cwd=stepping.ROOT, env=env)
            seconds, *peaks = map(float, output.splitlines()[-1].split())
        cells = [f"{peak / 2**30:.2f}" for peak in peaks] + [""]
        yield {
            "arm": arm,
            "step, s": f"{seconds:.3g}",
            "peak, GiB": cells[0],
            "predicted": cells[1],
        }


def _held_out_loss(model: keras.Model) -> float:
    x, y = hub.passages("smollm2", ["wisdom", "work"], 8, 256)
    return model.evaluate(x, y, batch_size=1, verbose=0, return_dict=True)["loss"]


def _peak() -> str:
    return f"{stepping.peak() / 2**30:.2f}"


def tuned(work: str, arm: str, path: str) -> dict[str, Any]:
    """Trains for 100 steps, and saves a converted model."""
    model = _model(work, arm)
    row = {"loss before": f"{_held_out_loss(model):.4f}"}
    _train(model, 100, 256)
    row |= {"after": f"{_held_out_loss(model):.4f}", "peak, GiB": _peak()}
    if arm != "fp32":
        model.save(path)
    return row | {"once saved or generated": _peak(), "text": ""}


def resumed(path: str) -> dict[str, Any]:
    """Loads the model, trains it for two more steps, and prints what it generates."""
    import keras_hub  # noqa: F401  It registers the model's classes.

    model = keras.saving.load_model(path)
    _train(model, 2, 256)
    assert int(model.optimizer.iterations.numpy()) == 102
    ids, row = np.int32([hub.token_ids("smollm2", _PROMPT) + [0] * 12]), {"peak, GiB": _peak()}
    found = model.generate({"token_ids": ids, "padding_mask": ids > 0}, stop_token_ids=None)
    row["once saved or generated"] = _peak()
    row["text"] = hub.tokenizer_of("smollm2").decode(found["token_ids"][0].tolist())
    return {"loss before": "", "after": f"{_held_out_loss(model):.4f}"} | row


@table(["1.7B 256", "360M 256"], ["int8", "resumed", "fp32"])
def large_tuning(work: str, options: Namespace) -> Rows:
    """The held-out loss over 100 steps, and after loading the saved model in a new process."""
    with tempfile.TemporaryDirectory(dir=stepping.ROOT) as folder:
        path = str(Path(folder) / "model.keras")
        for arm in options.arms:
            if arm == "resumed":
                yield {"arm": arm} | stepping.apart(resumed, path)
            elif arm != "fp32" or work != _TOO_LARGE:
                yield {"arm": arm} | stepping.apart(tuned, work, arm, path)


def exported(work: str, arm: str, folder: str) -> dict[str, Any]:
    """Converts a model with its tokenizer, and measures what the export adds to the memory."""
    import keras_hub

    name = f"hf://HuggingFaceTB/SmolLM2-{work}"
    model = lp.quantize_model(lambda: keras_hub.models.CausalLM.from_preset(name))
    stepping.reset_peak()
    before, start = stepping.peak(), time.perf_counter()
    if arm == "gguf":
        lp.export_gguf(model, Path(folder, "model.gguf"))
    else:
        model.export_to_transformers(folder)
    return {
        "seconds": f"{time.perf_counter() - start:.0f}",
        "before, GiB": f"{before / 2**30:.2f}",
        "added": f"{(stepping.peak() - before) / 2**30:.2f}",
        "written": f"{sum(x.stat().st_size for x in Path(folder).iterdir()) / 2**30:.2f}",
    }


@table(["1.7B"], ["gguf", "transformers"])
def large_exports(work: str, options: Namespace) -> Rows:
    """The time and memory of the exports for llama.cpp and `transformers`."""
    for arm in options.arms:
        with tempfile.TemporaryDirectory(dir=stepping.ROOT) as folder:
            yield {"arm": arm} | stepping.apart(exported, work, arm, folder)
