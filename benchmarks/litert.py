"""Sets `export_litert` beside the stock converter's post-training quantization of an FP32 model."""

import argparse
import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter

import tf_lowprec as lp
from benchmarks import fine_tuning, timing
from tf_lowprec.diagnostics.table import render

CALIBRATION_SAMPLES = 256
# The archive of each image network, and what its pixels are divided by.
IMAGES = {"lenet": ("mnist", 255), "resnet20": ("cifar10", 255), "efficientnet": ("cifar10", 1)}


def stock_file(model: keras.Model, quantize: bool, samples: np.ndarray | None) -> bytes:
    converter = tf.lite.TFLiteConverter.from_keras_model(model)
    converter.optimizations = [tf.lite.Optimize.DEFAULT] if quantize else []
    if samples is not None:
        converter.representative_dataset = lambda: ([x[None]] for x in samples)
    return converter.convert()


def our_file(model: keras.Model, samples: np.ndarray | None) -> bytes:
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "a.tflite")  # A poor file is measured too.
        lp.export_litert(model, path, calibration_inputs=samples, tolerance=np.inf)
        return path.read_bytes()


def runner(content: bytes) -> Callable[[np.ndarray], np.ndarray]:
    """Answers one sample, on one thread."""
    interpreter = Interpreter(model_content=content, num_threads=1)
    interpreter.allocate_tensors()
    (given,), (wanted,) = interpreter.get_input_details(), interpreter.get_output_details()

    def run(x: np.ndarray) -> np.ndarray:
        interpreter.set_tensor(given["index"], x[None])
        interpreter.invoke()
        return interpreter.get_tensor(wanted["index"])[0]

    return run


def examples(options: argparse.Namespace) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Calibration samples, and test samples with their labels."""
    if options.network == "minilm":
        task = fine_tuning.topics_task(options)
        return task.train[0][:CALIBRATION_SAMPLES], task.test[0][:512], None
    name, divisor = IMAGES[options.network]
    with np.load(options.data_dir / f"{name}.npz") as data:
        parts = data["x_train"][:CALIBRATION_SAMPLES], data["x_test"]
        train, test = (np.float32(x).reshape(*x.shape[:3], -1) / divisor for x in parts)
        return train, test, data["y_test"].ravel()


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.litert", description=__doc__)
    parser.add_argument("network", choices=[*IMAGES, "minilm"])
    parser.add_argument("int8", type=Path, help="the .keras file of the model trained in INT8")
    parser.add_argument("fp32", type=Path, help="that of the same model trained in FP32")
    parser.add_argument("--data_dir", type=Path, default=Path("data"))
    options = parser.parse_args()
    int8, fp32 = (keras.saving.load_model(p, compile=False) for p in (options.int8, options.fp32))
    calibration, x, labels = examples(options)
    if labels is None:  # The sentence vectors, which a file should reproduce.
        int8, fp32 = (keras.Model(m.input, m.layers[-2].output) for m in (int8, fp32))

    @functools.cache
    def predicted(model: keras.Model) -> np.ndarray:
        return model.predict(x, 64, verbose=0)

    def quality(y: np.ndarray, source: keras.Model) -> str:
        if labels is None:
            return f"{-np.mean(keras.losses.cosine_similarity(y, predicted(source))):.4f}"
        return f"{100 * np.mean(y.argmax(1) == labels):.2f}"

    print(f"The INT8 model in Keras: {quality(predicted(int8), int8)}", flush=True)
    files = {"float": (stock_file(fp32, False, None), fp32)}
    for mode, samples in [("dynamic", None), ("integer", calibration)]:
        files[f"{mode}, post-training"] = stock_file(fp32, True, samples), fp32
        files[f"{mode}, export_litert"] = our_file(int8, samples), int8
    runners = {name: runner(content) for name, (content, _) in files.items()}
    times = timing.medians({k: functools.partial(run, x[0]) for k, run in runners.items()}, 5)
    rows: list[dict[str, Any]] = [
        {
            "file": name,
            "cosine" if labels is None else "accuracy": quality(
                np.stack([*map(runners[name], x)]), source
            ),
            "bytes": len(content),
            "size": f"{len(content) / len(files['float'][0]):.3f}",
            "ms": f"{times[name] * 1e3:.3f}",
        }
        for name, (content, source) in files.items()
    ]
    print(render(rows))


if __name__ == "__main__":
    main()
