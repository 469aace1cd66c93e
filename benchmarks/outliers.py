"""Sets the default recipe beside float and beside named recipes, on Hub models."""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

import tf_lowprec as lp
from benchmarks import accuracy_arms, hub, timing
from tf_lowprec.diagnostics.table import render
from tf_lowprec.layers.quantizer import quantizers_in
from tf_lowprec.measure import probe
from tf_lowprec.weights.weight_scope import ON_GRID

Rows = Iterator[dict[str, Any]]
TOPICS = ("science", "people", "politics")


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
    work = probe.by_layer(model, [sample], ON_GRID, ON_GRID).work
    layers = [q for q in quantizers_in(model) if getattr(q.precision.activations, "bits", 0) > 8]
    return len(layers), sum(work[id(q.layer)] for q in layers) / sum(work.values())


def conversion(name: str, options: argparse.Namespace) -> Rows:
    """Measures the error right after conversion, on other inputs than the examples."""
    if name in hub.LANGUAGE_MODELS:
        model, examples = hub.language_model(name), hub.passages(name, ["wisdom"], 4, 96)[0]
        texts = {topic: hub.passages(name, [topic], 4, 96)[0] for topic in TOPICS}
        wanted = {topic: tf.nn.log_softmax(model(x)) for topic, x in texts.items()}

        def errors(model: keras.Model) -> dict[str, float]:
            return {f"KL, {t}": divergence(model, wanted[t], x) for t, x in texts.items()}
    else:
        model = hub.image_model(name)
        examples, x = np.split(
            hub.photographs(hub.cifar10(options.data_dir, "test", 80)[0], 224), [16]
        )
        modes = {"moving statistics": False, "batch statistics": True}
        wanted = {mode: centred_logits(model, x, training) for mode, training in modes.items()}

        def errors(model: keras.Model) -> dict[str, float]:
            found = {mode: centred_logits(model, x, training) for mode, training in modes.items()}
            return {m: np.linalg.norm(found[m] - y) / np.linalg.norm(y) for m, y in wanted.items()}

    for arm in options.arms:
        start = time.perf_counter()
        converted = accuracy_arms.converted(model, arm, examples)
        seconds = time.perf_counter() - start
        count, share = widened(converted, keras.tree.map_structure(lambda x: x[:1], examples))
        yield {
            "arm": arm,
            **{key: f"{value:.4f}" for key, value in errors(converted).items()},
            "widened": f"{count} ({share:.1%})",
            "MB": round(lp.summary(converted, None).stored_bytes / 1e6),
            "seconds": round(seconds),
        }


def fine_tuning(name: str, options: argparse.Namespace) -> Rows:
    """Fine-tunes a language model for 200 steps of 4 x 128 tokens, with Adam at 5e-5."""
    x, y = hub.passages(name, ["computers", "politics", "science", "people"], 864, 128)
    order = np.random.default_rng(0).permutation(len(y))
    train, held_out, examples = (
        keras.tree.map_structure(lambda part, rows=rows: part[rows], (x, y))
        for rows in (order[:800], order[800:], order[:4])
    )
    for arm in options.arms:
        keras.backend.clear_session()
        keras.utils.set_random_seed(0)
        model = accuracy_arms.compiled(hub.language_model(name), arm, 5e-5, examples[0])
        before = model.evaluate(*held_out, 4, verbose=0)[0]
        model.fit(*train, 4, shuffle=False, verbose=0)
        after = model.evaluate(*held_out, 4, verbose=0)[0]
        yield {"arm": arm, "held-out loss before": f"{before:.4f}", "after": f"{after:.4f}"}


def first_updates(name: str, options: argparse.Namespace) -> Rows:
    """Takes five updates at 2e-5 on one batch, and compares the falls in its loss."""
    batch, falls = hub.passages(name, ["science"], 4, 128), []
    for arm in options.arms:
        keras.backend.clear_session()
        keras.utils.set_random_seed(0)
        model = accuracy_arms.compiled(hub.language_model(name), arm, 2e-5, batch[0])
        before = model.evaluate(*batch, verbose=0)[0]
        model.fit(*batch, epochs=5, shuffle=False, verbose=0)
        falls.append(before - model.evaluate(*batch, verbose=0)[0])
        yield {"arm": arm, "fall": f"{falls[-1]:.4f}", "share": f"{falls[-1] / falls[0]:.3f}"}


def step_time(name: str, options: argparse.Namespace) -> Rows:
    """Times the arms' training steps in turn, in one process."""
    model, batch = hub.model_and_batch(name, lambda: hub.cifar10(options.data_dir, "test", 8)[0])
    # A rate of zero keeps the gradients as they are at the start of a fine-tuning.
    arms = {arm: accuracy_arms.compiled(model, arm, 0.0, batch[0]) for arm in options.arms}
    steps = {arm: timing.step_on(each, batch) for arm, each in arms.items()}
    times = timing.medians(steps, options.seconds)
    for arm, seconds in times.items():
        yield {
            "arm": arm,
            "seconds": f"{seconds:.3f}",
            "ratio": f"{seconds / times[options.arms[0]]:.2f}",
        }


SECTIONS = {
    section.__name__: section for section in (conversion, first_updates, fine_tuning, step_time)
}
_ARMS = {
    "conversion": ["per_channel", "outliers", "int8"],
    "step_time": ["per_channel", "outliers"],
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.outliers", description=__doc__)
    parser.add_argument("section", choices=SECTIONS)
    parser.add_argument(
        "networks", nargs="+", choices=[*hub.LANGUAGE_MODELS, *hub.IMAGE_MODELS, "distilbert"]
    )
    parser.add_argument("--arms", nargs="+", choices=accuracy_arms.ARMS)
    parser.add_argument("--data_dir", type=Path, default=Path("data"), help="holds cifar10.npz")
    parser.add_argument("--seconds", type=float, default=20, help="least time for each timing")
    options = parser.parse_args()
    options.arms = options.arms or _ARMS.get(options.section, ["fp32", "int8"])
    for name in options.networks:
        print(f"{name}\n{render(list(SECTIONS[options.section](name, options)))}", flush=True)


if __name__ == "__main__":
    main()
