"""Exports fine-tuned models from the Hugging Face Hub, beside Keras's and the stock converter's.

Each export has a process of its own. Its peak memory is above what the process held just before,
and all times are CPU time. Agreement is with the converted Keras model, and in brackets with
Keras's export of its float copy. This needs Linux.
"""

import argparse
import ctypes
import functools
import gc
import json
import math
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter

import tf_lowprec as lp
from benchmarks import fortunes, hub, minilm, timing
from benchmarks.litert import stock_file
from tf_lowprec.diagnostics.table import render

# The number of test samples of each model. Each token of a language model's sample is a case.
SAMPLES = {"distilbert": 300, "vit": 100, "resnet50": 200, "smollm2": 25, "smollm2_lora": 25}
# Each arm's file, and whether it starts from the converted model or from its float copy.
ARMS = {
    "keras": ("keras", False),
    "saved_model": ("1", True),
    "stock_int8": ("stock.tflite", False),
    "litert": ("ours.tflite", True),
}
TOPICS = ["science", "computers", "politics", "food", "sports"]
LENGTH, BATCH = 64, 8


def task(name: str, options: argparse.Namespace) -> tuple[keras.Model, Any, np.ndarray, Any]:
    """Loads a model. Returns it, training inputs with their labels, and test inputs."""
    keras.utils.set_random_seed(0)
    count, tests = BATCH * options.steps, SAMPLES[name]
    if name in hub.IMAGE_MODELS:
        x, y = hub.cifar10(options.data_dir, "train", count)
        test, _ = hub.cifar10(options.data_dir, "test", tests)
        return hub.image_model(name, 10), hub.photographs(x, 224), y, hub.photographs(test, 224)
    if name == "distilbert":
        pairs = [(text, i) for i, topic in enumerate(TOPICS) for text in fortunes.sayings(topic)]
        order = np.random.default_rng(0).permutation(len(pairs))[: count + tests]
        texts, y = zip(*(pairs[i] for i in order), strict=True)
        x = minilm.token_ids(texts, LENGTH)
        return hub.distilbert(len(TOPICS), LENGTH), x[:count], np.array(y[:count]), x[count:]
    model = hub.language_model("smollm2")
    if name.endswith("_lora"):
        model.backbone.enable_lora(8)
    test, _ = hub.passages("smollm2", ["politics"], tests, LENGTH)
    return model, *hub.passages("smollm2", ["science"], count, LENGTH), test


def converted(name: str, model: keras.Model, x: Any) -> keras.Model:
    """Converts a model. Only ResNet-50 has layers that need the 16 bits which examples give."""
    examples, recipe = x[:BATCH] if name == "resnet50" else None, lp.Precision.with_outliers()
    return lp.quantize_model(model, recipe, engine="integer", example_inputs=examples)


def fine_tune(name: str, options: argparse.Namespace) -> None:
    """Saves the fine-tuned weights, test inputs, and the model's answers."""
    (model, x, y, test), folder = task(name, options), options.out / name
    model, rate = converted(name, model, x), 3e-4 if name in ("resnet50", "smollm2_lora") else 3e-5
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(lp.LazyAdam(rate), loss, metrics=["accuracy"], jit_compile=False)
    print(name, model.fit(x, y, BATCH, verbose=0, shuffle=False).history)
    model.save_weights(folder / "tuned.weights.h5")
    np.savez(folder / "inputs.npz", **(test if isinstance(test, dict) else {"x": test}))
    np.save(folder / "answers.npy", model.predict(test, 5, verbose=0))


def fine_tuned(name: str, options: argparse.Namespace) -> keras.Model:
    """Builds the model anew, because keras-hub's configs leave out LoRA and Llama's tied table."""
    model = converted(name, *task(name, options)[:2])
    model.load_weights(options.out / name / "tuned.weights.h5")
    return model


def resident(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def export(name: str, arm: str, options: argparse.Namespace) -> None:
    """Writes an arm's file, and beside it what that cost and what the file answers."""
    model, path = fine_tuned(name, options), options.out / name / ARMS[arm][0]
    model = model if ARMS[arm][1] else lp.dequantize_model(model)
    count = sum(
        math.prod(weight.shape) for weight in model.weights if "exponent" not in weight.name
    )
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # Memory that is free already would hide some of the peak.
    Path("/proc/self/clear_refs").write_text("5")  # This resets the peak.
    floor, start = resident("VmRSS"), time.process_time()
    if arm == "keras":
        model.export(path, verbose=False)
    elif arm == "stock_int8":
        path.write_bytes(stock_file(model, True, None))
    else:
        write = lp.export_litert if arm == "litert" else lp.export_saved_model
        write(model, path, overwrite=True)
    costs = [time.process_time() - start, (resident("VmHWM") - floor) / count]
    del model
    run = runner(path)
    np.save(path.with_name(f"{arm}.npy"), [run(request) for request in requests(path.parent)])
    path.with_name(f"{arm}.json").write_text(json.dumps(costs))


def requests(folder: Path) -> list[dict[str, np.ndarray]]:
    inputs = dict(np.load(folder / "inputs.npz"))
    count = len(next(iter(inputs.values())))
    return [{key: x[i : i + 1] for key, x in inputs.items()} for i in range(count)]


def runner(path: Path) -> Callable[[dict[str, np.ndarray]], np.ndarray]:
    """Makes a function that answers a request on one thread."""
    if path.suffix == ".tflite":
        run = Interpreter(str(path), num_threads=1).get_signature_runner()
        dtypes = {key: details["dtype"] for key, details in run.get_input_details().items()}
    else:
        one = {"intra_op_parallelism_threads": 1, "inter_op_parallelism_threads": 1}
        session = tf.compat.v1.Session(graph=tf.Graph(), config=tf.compat.v1.ConfigProto(**one))
        with session.graph.as_default():
            meta = tf.compat.v1.saved_model.load(session, ["serve"], str(path))
        entry = meta.signature_def["serving_default"]
        dtypes = {key: tf.as_dtype(x.dtype).as_numpy_dtype for key, x in entry.inputs.items()}

        def run(**inputs: np.ndarray) -> dict[str, np.ndarray]:
            feeds = {entry.inputs[key].name: x for key, x in inputs.items()}
            return session.run({key: y.name for key, y in entry.outputs.items()}, feeds)

    def answer(request: dict[str, np.ndarray]) -> np.ndarray:
        inputs = {k: request.get(k, request.get("x")).astype(t) for k, t in dtypes.items()}
        (y,) = run(**inputs).values()
        return y[0]

    return answer


def rows(name: str, folder: Path, seconds: float) -> Iterator[dict[str, Any]]:
    rounded, plain = (np.load(folder / f"{stem}.npy") for stem in ("answers", "keras"))
    paths, request = {arm: folder / file for arm, (file, _) in ARMS.items()}, requests(folder)[0]
    steps = {arm: functools.partial(runner(path), request) for arm, path in paths.items()}
    times = timing.medians(steps, seconds, time.process_time)
    for arm, path in paths.items():
        got = np.load(folder / f"{arm}.npy")
        size = sum(file.stat().st_size for file in [path, *path.rglob("*")] if file.is_file())
        took, peak = json.loads((folder / f"{arm}.json").read_text())
        agreements = (np.mean(got.argmax(-1) == y.argmax(-1)) for y in (rounded, plain))
        errors = (np.linalg.norm(got - y) / np.linalg.norm(y) for y in (rounded, plain))
        yield {
            "model": name,
            "arm": arm,
            "MB": f"{size / 1e6:.1f}",
            "export, s": f"{took:.1f}",
            "peak, bytes a weight": f"{peak:.1f}",
            "ms": f"{times[arm] * 1e3:.1f}",
            "top-1": "{:.1%} ({:.1%})".format(*agreements),
            "error": "{:.4f} ({:.4f})".format(*errors),
        }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.hub_exports", description=__doc__)
    parser.add_argument("--work", nargs="+", choices=SAMPLES, default=list(SAMPLES))
    parser.add_argument("--data_dir", type=Path, default=Path("data"))
    parser.add_argument("--out", type=Path, default=Path("runs/exports"), help="results are reused")
    parser.add_argument("--steps", type=int, default=10, help="of fine-tuning")
    parser.add_argument("--seconds", type=float, default=10, help="least time for the latencies")
    parser.add_argument("--stage", help=argparse.SUPPRESS)
    options = parser.parse_args()
    for name in options.work:
        (folder := options.out / name).mkdir(parents=True, exist_ok=True)
        if options.stage == "tune":
            fine_tune(name, options)
        elif options.stage:
            export(name, options.stage, options)
        else:
            stages = {"tune": "answers.npy"} | {arm: f"{arm}.json" for arm in ARMS}
            for stage in [s for s, result in stages.items() if not (folder / result).exists()]:
                command = [sys.executable, "-m", __spec__.name, *sys.argv[1:]]
                subprocess.run([*command, "--work", name, "--stage", stage], check=True)
            print(render(list(rows(name, folder, options.seconds))), flush=True)


if __name__ == "__main__":
    main()
