"""How far rounding moves the kernel gradients of a trained float32 image classifier."""

import argparse
from typing import Any

import keras
import numpy as np
import tensorflow as tf

import tf_lowprec as lp
from tf_lowprec.diagnostics.table import render

BATCHES, BATCH_SIZE = 16, 64

# The format of the gradients, and `dither`.
CASES: dict[str, tuple[Any, str | None]] = {
    "8 bits, the default": (8, "auto"),
    "8 bits, nearest": (8, None),
    "8 bits, stochastic": (lp.DynamicFixedPoint(8, "stochastic"), None),
    "16 bits, nearest": (16, None),
}


def kernel_gradients(model: keras.Model, x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    """For each convolution, the gradients of all batches."""
    kernels = [v for v in model.trainable_variables if len(v.shape) == 4]
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)

    @tf.function
    def gradients(x: tf.Tensor, y: tf.Tensor) -> list[tf.Tensor]:
        with tf.GradientTape() as tape:
            value = loss(y, model(x, training=True))
        return tape.gradient(value, kernels)

    batches = map(gradients, np.split(x, BATCHES), np.split(y, BATCHES))
    return [np.stack(each) for each in zip(*batches, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.gradient_error", description=__doc__)
    parser.add_argument("model", help="the model.keras of an fp32 arm, which outputs logits")
    parser.add_argument("data", help="a .npz with uint8 x_train, and y_train")
    options = parser.parse_args()
    keras.utils.set_random_seed(0)
    model = keras.saving.load_model(options.model, compile=False)
    with np.load(options.data) as data:
        chosen = np.random.permutation(len(data["y_train"]))[: BATCHES * BATCH_SIZE]
        x, y = data["x_train"][chosen] / np.float32(255), data["y_train"][chosen]
    exact, rows = kernel_gradients(model, x, y), []
    for name, (format, dither) in CASES.items():
        precision = lp.Precision(None, None, format)
        rounding = lp.quantize_model(model, precision, engine="simulated", dither=dither)
        pairs = zip(kernel_gradients(rounding, x, y), exact, strict=True)
        errors = [np.linalg.norm(got - true) / np.linalg.norm(true) for got, true in pairs]
        median, worst = f"{np.median(errors):.3f}", f"{max(errors):.3f}"
        rows.append({"gradients": name, "median error": median, "worst error": worst})
    print(render(rows))


if __name__ == "__main__":
    main()
