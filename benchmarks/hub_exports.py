"""Exports fine-tuned models from the Hugging Face Hub, beside Keras's and the stock converter's.

Each export has a process of its own. Its peak memory is above what the process held just before,
and all times are CPU time. Agreement is with the converted Keras model, and in brackets with
Keras's export of its float copy. The stock converter starts from that export, whose time is not
counted again. This needs Linux.
"""

import argparse
import ctypes
import functools
import gc
import importlib
import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter

import tf_lowprec as lp
from benchmarks import fortunes, hub, minilm, timing
from tf_lowprec.diagnostics.table import render


class Work(NamedTuple):
    """How a model is fine-tuned and tested. Each token of a language model's sample is a case."""

    steps: int
    rate: float
    tests: int


WORK = {
    "distilbert": Work(30, 5e-5, 200),
    "vit": Work(3, 1e-5, 256),
    "resnet50": Work(3, 1e-4, 200),
    "smollm2": Work(3, 3e-5, 16),
    "distilbert_lora": Work(30, 1e-3, 100),
}
# Each arm's file.
ARMS = {"keras": "keras", "saved_model": "1", "stock_int8": "stock.tflite", "litert": "ours.tflite"}
TOPICS = ["science", "computers", "politics", "food", "sports"]
# A class of ImageNet for each of CIFAR-10's, so that the pretrained head can stay.
IMAGENET_CLASSES = np.array([404, 817, 13, 281, 352, 153, 32, 339, 510, 867])
LENGTH, BATCH = 64, 8


def task(name: str, folder: Path) -> tuple[keras.Model, Any, np.ndarray, Any]:
    """Loads a model. Returns it, training inputs with their labels, and test inputs."""
    keras.utils.set_random_seed(0)
    count, tests = BATCH * WORK[name].steps, WORK[name].tests
    if name in hub.IMAGE_MODELS:
        (x, y), (test, _) = hub.cifar10(folder, "train", count), hub.cifar10(folder, "test", tests)
        x, test = (hub.photographs(images, 224) for images in (x, test))
        return hub.image_model(name), x, IMAGENET_CLASSES[y], test
    if name == "smollm2":
        test, _ = hub.passages(name, ["politics"], tests, LENGTH)
        return hub.language_model(name), *hub.passages(name, ["science"], count, LENGTH), test
    y, texts = np.arange(count + tests) % len(TOPICS), list(map(fortunes.sayings, TOPICS))
    x = minilm.token_ids([texts[topic][i // len(TOPICS)] for i, topic in enumerate(y)], LENGTH)
    model = hub.distilbert(len(TOPICS), LENGTH)
    if name.endswith("_lora"):
        model.layers[-1].backbone.enable_lora(8)
    return model, x[:count], y[:count], x[count:]


def converted(model: keras.Model, examples: Any = None) -> keras.Model:
    recipe = lp.Precision.with_outliers()
    return lp.quantize_model(model, recipe, engine="integer", example_inputs=examples)


def fine_tune(name: str, options: argparse.Namespace) -> None:
    """Saves the fine-tuned model, test inputs, and the model's answers."""
    (model, x, y, test), folder = task(name, options.data_dir), options.out / name
    # Only ResNet-50 has layers that need the 16 bits which examples give.
    (folder / "count.json").write_text(str(model.count_params()))
    model = converted(model, x[:4] if name == "resnet50" else None)
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(lp.LazyAdam(WORK[name].rate), loss, jit_compile=False)
    model.fit(x, y, BATCH, verbose=0, shuffle=False)
    answers = model.predict(test, 4, verbose=0)
    model.compile(None, loss)  # This leaves the optimizer's state out of the file.
    if name in hub.IMAGE_MODELS:
        model.save(folder / "tuned.keras")
    else:
        model.save_weights(folder / "tuned.weights.h5")
    np.savez(folder / "inputs.npz", **(test if isinstance(test, dict) else {"x": test}))
    np.save(folder / "answers.npy", answers)


def fine_tuned(name: str, options: argparse.Namespace) -> keras.Model:
    """Text models are built anew: keras-hub's configs leave out LoRA and Llama's tied table."""
    if name in hub.IMAGE_MODELS:
        importlib.import_module("keras_hub")  # It registers its classes.
        return keras.saving.load_model(options.out / name / "tuned.keras", compile=False)
    model = converted(task(name, options.data_dir)[0])
    model.load_weights(options.out / name / "tuned.weights.h5")
    return model


def resident(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def writer(name: str, arm: str, options: argparse.Namespace) -> Callable[[Path], Any]:
    if arm == "stock_int8":
        return stock_int8
    model = fine_tuned(name, options)
    if arm == "keras":
        return functools.partial(lp.dequantize_model(model).export, verbose=False)
    if arm == "litert":  # Its error is measured afterwards, on real samples.
        return functools.partial(lp.export_litert, model, tolerance=np.inf, overwrite=True)
    return functools.partial(lp.export_saved_model, model, overwrite=True)


def stock_int8(path: Path) -> None:
    """Converts Keras's export, because `from_keras_model` fails on a dictionary of inputs."""
    source = str(path.with_name(ARMS["keras"]))
    if path.parent.name == "smollm2":  # The converter has no op for its mask at a free length.
        loaded, spec = tf.saved_model.load(source), tf.TensorSpec((1, LENGTH), "int32")
        serve = tf.function(lambda **inputs: loaded.serve(inputs), autograph=False)
        fixed = serve.get_concrete_function(token_ids=spec, padding_mask=spec)
        converter = tf.lite.TFLiteConverter.from_concrete_functions([fixed], loaded)
    else:
        converter = tf.lite.TFLiteConverter.from_saved_model(source, ["serving_default"])
    converter.optimizations = [tf.lite.Optimize.DEFAULT]
    path.write_bytes(converter.convert())


def export(name: str, arm: str, options: argparse.Namespace) -> None:
    """Writes an arm's file, and beside it what that cost and what the file answers."""
    write, path = writer(name, arm, options), options.out / name / ARMS[arm]
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # Memory that is free already would hide some of the peak.
    Path("/proc/self/clear_refs").write_text("5")  # This resets the peak.
    floor, start = resident("VmRSS"), time.process_time()
    write(path)
    costs = [time.process_time() - start, resident("VmHWM") - floor]
    del write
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
    paths, request = {arm: folder / file for arm, file in ARMS.items()}, requests(folder)[0]
    count = json.loads((folder / "count.json").read_text())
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
            "over float32": f"{size / (4 * count):.3f}",
            "export, s": f"{took:.1f}",
            "peak, bytes a weight": f"{peak / count:.1f}",
            "ms": f"{times[arm] * 1e3:.1f}",
            "top-1": "{:.1%} ({:.1%})".format(*agreements),
            "classes": len(np.unique(rounded.argmax(-1))),
            "error": "{:.4f} ({:.4f})".format(*errors),
        }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.hub_exports", description=__doc__)
    parser.add_argument("--work", nargs="+", choices=WORK, default=list(WORK))
    parser.add_argument("--data_dir", type=Path, default=Path("data"))
    parser.add_argument("--out", type=Path, default=Path("runs/exports"), help="results are reused")
    parser.add_argument("--seconds", type=float, default=6, help="least time for the latencies")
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
