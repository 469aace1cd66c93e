"""How far rounding moves the outputs and the gradients of a trained network."""

import dataclasses
import math
from argparse import Namespace
from typing import Any

import keras
import numpy as np
import tensorflow as tf

import tf_lowprec as lp
from benchmarks import arms, fine_tuning, hub, minilm
from benchmarks.tables import Rows, table
from tf_lowprec.layers.quantizer import quantizers_in
from tf_lowprec.measure import effects
from tf_lowprec.weights.weight_scope import ON_GRID

# The format of the gradients, and `dither`.
GRADIENTS: dict[str, tuple[Any, str | None]] = {
    "default": (8, "auto"),
    "nearest": (8, None),
    "stochastic": (lp.DynamicFixedPoint(8, "stochastic"), None),
    "16_bits": (16, None),
}


def error(got: Any, wanted: Any) -> float:
    return float(np.linalg.norm(got - wanted) / np.linalg.norm(wanted))


def divergence(model: keras.Model, wanted: tf.Tensor, x: Any) -> float:
    """Computes the mean KL divergence of the next token from float's log-probabilities."""
    found = tf.nn.log_softmax(model(x))
    return float(tf.reduce_mean(tf.reduce_sum(tf.exp(wanted) * (wanted - found), -1)))


def centred_logits(model: keras.Model, x: np.ndarray, training: bool) -> np.ndarray:
    with keras.StatelessScope():
        y = np.concatenate([model(x[i : i + 16], training=training) for i in range(0, len(x), 16)])
    return y - y.mean(-1, keepdims=True)


def widened(model: keras.Model, sample: Any) -> tuple[int, float]:
    """Counts the layers with 16-bit activations, and their share of the multiply-adds."""
    work = effects.by_layer(model, [sample], ON_GRID, ON_GRID).work
    layers = [q for q in quantizers_in(model) if getattr(q.precision.activations, "bits", 0) > 8]
    return len(layers), sum(work[id(q.layer)] for q in layers) / sum(work.values())


@table(["smollm2", "distilgpt2", "resnet50"], ["per_channel", "outliers", "int8"])
def outputs(work: str, options: Namespace) -> Rows:
    """Right after conversion: a language model's KL from float, or the error of centred logits."""
    if work in hub.LANGUAGE_MODELS:
        model, topics = hub.language_model(work), ("science", "people", "politics")
        cases = {f"KL, {topic}": hub.passages(work, [topic], 4, 96)[0] for topic in topics}
        wanted = {name: tf.nn.log_softmax(model(x)) for name, x in cases.items()}
        x = cases["KL, science"]
    else:
        model = hub.image_model(work)
        x = hub.photographs(hub.cifar10(options.data_dir, "test", 80)[0][16:], 224)
        cases = {"moving statistics": False, "batch statistics": True}
        wanted = {name: centred_logits(model, x, training) for name, training in cases.items()}
    for arm in options.arms:
        converted, row = arms.converted(model, arm), {"arm": arm}
        for name, case in cases.items():
            if work in hub.LANGUAGE_MODELS:
                row[name] = f"{divergence(converted, wanted[name], case):.4f}"
            else:
                row[name] = f"{error(centred_logits(converted, x, case), wanted[name]):.4f}"
        count, share = widened(converted, keras.tree.map_structure(lambda x: x[:1], x))
        yield row | {"widened": f"{count} ({share:.1%})"}


@table(["svhn"], GRADIENTS, ["cifar10_resnet20"])
def gradients(work: str, options: Namespace) -> Rows:
    """The error of the kernels' gradients, in the `fp32` model of a config's `small` profile."""
    keras.utils.set_random_seed(0)
    model = keras.saving.load_model(options.out / f"{work}-small/fp32/seed0/model.keras")
    x, y = hub.cifar10(options.data_dir, "train", 1024)
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)

    def of(model: keras.Model) -> list[np.ndarray]:
        @tf.function
        def of_batch(x: tf.Tensor, y: tf.Tensor) -> list[tf.Tensor]:
            with tf.GradientTape() as tape:
                value = loss(y, model(x, training=True))
            return tape.gradient(value, [v for v in model.trainable_variables if v.ndim == 4])

        batches = map(of_batch, np.split(x / 255, 16), np.split(y, 16))
        return [np.stack(each) for each in zip(*batches, strict=True)]

    exact = of(model)
    for arm in options.arms:
        precision, dither = lp.Precision(None, None, GRADIENTS[arm][0]), GRADIENTS[arm][1]
        errors = list(map(error, of(lp.quantize_model(model, precision, dither=dither)), exact))
        yield {"arm": arm, "median": f"{np.median(errors):.3f}", "worst": f"{max(errors):.3f}"}


@table(["minilm"])
def choosing(work: str, options: Namespace) -> Rows:
    """`choose_precision` at a tolerance of 0.1, beside one width for all weights."""
    model, ids, tolerance = minilm.encoder(24), fine_tuning.topics()[0], 0.1
    cases = {"seen": ids[:32], "unseen": ids[1920 : 1920 + 256]}
    wanted = {name: model.predict(x, verbose=0) for name, x in cases.items()}

    def row(overrides: dict[str, Any]) -> dict[str, float]:
        converted = lp.quantize_model(model, overrides=overrides, classifier=None)
        weights = [w for each in quantizers_in(converted) for w in each.weights]
        bits = np.average(
            [w.format.width for w in weights], 0, [math.prod(w.shape) for w in weights]
        )
        found = {k: error(converted.predict(x, verbose=0), wanted[k]) for k, x in cases.items()}
        return {name: round(float(x), 3) for name, x in {"bits": bits, **found}.items()}

    chosen = lp.choose_precision(model, cases["seen"], tolerance=tolerance)
    yield {"widths": "chosen", **(found := row(chosen))}
    for bits in range(math.floor(found["bits"]), 17):  # These have the same activations.
        weights = lp.DynamicFixedPoint(bits, per="channel")
        found = row({name: dataclasses.replace(p, weights=weights) for name, p in chosen.items()})
        yield {"widths": "uniform", **found}
        if found["seen"] <= tolerance:
            return
