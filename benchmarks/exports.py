"""Exports beside Keras's own and the stock LiteRT converter's: size, cost, latency and answers."""

import ctypes
import functools
import gc
import importlib
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter

import tf_lowprec as lp
from benchmarks import arms, errors, fine_tuning, fortunes, hub, minilm, stepping, timing, workloads
from benchmarks.tables import Rows, table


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


def fine_tune(name: str, data_dir: str, out: str) -> None:
    """Saves the fine-tuned model, test inputs, and the model's answers."""
    (model, x, y, test), folder = task(name, Path(data_dir)), Path(out)
    (folder / "count.json").write_text(str(model.count_params()))
    # Only ResNet-50 has layers that need the 16 bits which examples give.
    model = arms.converted(model, "outliers", example_inputs=x[:4] if name == "resnet50" else None)
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(lp.LazyAdam(WORK[name].rate), loss, jit_compile=False)
    model.fit(x, y, BATCH, verbose=0, shuffle=False)
    model.save(folder / "tuned.keras")
    np.savez(folder / "inputs.npz", **(test if isinstance(test, dict) else {"x": test}))
    np.save(folder / "answers.npy", model.predict(test, 4, verbose=0))


def writer(arm: str, folder: Path) -> Callable[[Path], Any]:
    if arm == "stock_int8":
        return stock_int8
    importlib.import_module("keras_hub")  # It registers its classes.
    model = keras.saving.load_model(folder / "tuned.keras", compile=False)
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


def export(arm: str, out: str) -> list[float]:
    """Writes an arm's file and its answers. Returns the CPU time and the bytes that it took."""
    write, path = writer(arm, Path(out)), Path(out, ARMS[arm])
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # Memory that is free already would hide some of the peak.
    stepping.reset_peak()
    floor, start = stepping.resident(), time.process_time()
    write(path)
    costs = [time.process_time() - start, stepping.peak() - floor]
    del write
    np.save(path.with_name(f"{arm}.npy"), list(map(runner(path), requests(path.parent))))
    return costs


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


def size_of(path: Path) -> int:
    return sum(file.stat().st_size for file in [path, *path.rglob("*")] if file.is_file())


@table(WORK)
def hub_exports(work: str, options: Namespace) -> Rows:
    """Exports of fine-tuned Hub models, each in a process of its own, against the Keras model."""
    (folder := options.out.absolute() / "exports" / work).mkdir(parents=True, exist_ok=True)
    stepping.apart(fine_tune, work, str(options.data_dir.absolute()), str(folder))
    costs = {arm: stepping.apart(export, arm, str(folder)) for arm in ARMS}
    wanted, count = np.load(folder / "answers.npy"), int((folder / "count.json").read_text())
    request = requests(folder)[0]
    steps = {arm: functools.partial(runner(folder / file), request) for arm, file in ARMS.items()}
    for arm, seconds in timing.medians(steps, options.seconds / 3, time.process_time).items():
        got, size = np.load(folder / f"{arm}.npy"), size_of(folder / ARMS[arm])
        yield {
            "arm": arm,
            "MB": f"{size / 1e6:.1f}",
            "over float32": f"{size / (4 * count):.3f}",
            "export, s": f"{costs[arm][0]:.1f}",
            "peak, bytes a weight": f"{costs[arm][1] / count:.1f}",
            "ms": f"{seconds * 1e3:.1f}",
            "top-1": f"{np.mean(got.argmax(-1) == wanted.argmax(-1)):.1%}",
            "error": f"{errors.error(got, wanted):.4f}",
        }


@table(["mlp", "lenet"])
def serving(work: str, options: Namespace) -> Rows:
    """A SavedModel's latency in a session on one thread, over that of Keras's float export."""
    model, folder = arms.converted(workloads.SPEED[work].model(keras), "paper"), options.out / work
    lp.dequantize_model(model).export(folder / "keras", verbose=False)
    for kind in ("float", "dynamic"):
        lp.export_saved_model(model, folder / kind / "1", activations=kind, overwrite=True)
    servers = {kind: runner(folder / kind) for kind in ("keras", "float/1", "dynamic/1")}
    for batch in (1, 64):
        request = {"x": workloads.SPEED[work].data()[0][:batch]}
        steps = {kind: functools.partial(server, request) for kind, server in servers.items()}
        times = timing.medians(steps, options.seconds / 6)
        row = {"bytes a weight": f"{size_of(folder / 'float') / model.count_params():.3f}"}
        yield row | {"batch": batch} | {k: f"{t / times['keras']:.2f}" for k, t in times.items()}


def _trained_pair(work: str, options: Namespace) -> tuple[list[keras.Model], Any, Any]:
    """Returns a network as trained in INT8 and in FP32, its training inputs, and its test set."""
    if work in fine_tuning.TASKS:
        task = fine_tuning.TASKS[work](work, options.data_dir)
        models = [fine_tuning.trained(task, arm, 0) for arm in ("per_channel", "fp32")]
        return models, task.train[0], task.test
    paths = (options.out / f"{work}-small/{arm}/seed0/model.keras" for arm in ("int8_lazy", "fp32"))
    with np.load(options.data_dir / f"{work.partition('_')[0]}.npz") as data:
        images = (data[key] for key in ("x_train", "x_test"))
        train, test = (np.float32(x).reshape(*x.shape[:3], -1) / 255 for x in images)
        return list(map(keras.saving.load_model, paths)), train, (test, data["y_test"].ravel())


@table(["mnist", "cifar10_resnet20", "efficientnet", "minilm"])
def litert(work: str, options: Namespace) -> Rows:
    """`export_litert` beside the converter's post-training quantization of the FP32 network."""
    models, train, (x, labels) = _trained_pair(work, options)
    if work == "minilm":  # Its files should reproduce the sentence vectors.
        models, x = [keras.Model(m.input, m.layers[-2].output) for m in models], x[:512]
    files, (int8, fp32) = {}, models
    with tempfile.TemporaryDirectory() as folder:
        for mode, samples in [("float", None), ("dynamic", None), ("integer", train[:256])]:
            stock, ours = (Path(folder, f"{mode}, {kind}.tflite") for kind in ("stock", "ours"))
            converter, files[stock] = tf.lite.TFLiteConverter.from_keras_model(fp32), fp32
            converter.optimizations = [tf.lite.Optimize.DEFAULT] * (mode != "float")
            if samples is not None:
                converter.representative_dataset = lambda: ([x[None]] for x in train[:256])
            stock.write_bytes(converter.convert())
            if mode != "float":  # A poor file is measured too.
                lp.export_litert(int8, ours, calibration_inputs=samples, tolerance=np.inf)
                files[ours] = int8
        runners = {path: runner(path) for path in files}
        steps = {path: functools.partial(run, {"x": x[:1]}) for path, run in runners.items()}
        for path, seconds in timing.medians(steps, options.seconds / 4).items():
            y = np.stack([runners[path]({"x": each[None]}) for each in x])
            if work == "minilm":
                quality = -np.mean(
                    keras.losses.cosine_similarity(y, files[path].predict(x, verbose=0))
                )
            else:
                quality = 100 * np.mean(y.argmax(1) == labels)
            row = {"file": path.stem, "quality": f"{quality:.3f}", "bytes": size_of(path)}
            yield row | {"ms": f"{seconds * 1e3:.3f}"}
