"""Converts a pretrained network, and fine-tunes it in FP32 and in INT8 with the same settings."""

import argparse
import dataclasses
import functools
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras
import numpy as np

from benchmarks import accuracy_arms, efficientnet, fortunes, hub, minilm
from tf_lowprec.diagnostics.table import render

BATCH_SIZE = 32
TOPICS = ("computers", "definitions", "politics", "science", "songs-poems")
Examples = tuple[np.ndarray, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Task:
    """`build` makes the float model anew. `fidelity` judges an arm right after conversion."""

    build: Callable[[], keras.Model]
    train: Examples
    test: Examples
    learning_rate: Any
    epochs: int
    fidelity: Callable[[str], str] = lambda arm: "-"


def topics() -> Examples:
    """Returns the first 24 tokens of 600 sayings on each topic, shuffled, and their labels."""
    texts = [text for topic in TOPICS for text in fortunes.sayings(topic)[:600]]
    order = np.random.default_rng(0).permutation(len(texts))
    return minilm.token_ids(texts, 24)[order], np.repeat(np.arange(len(TOPICS)), 600)[order]


def topics_task(_: argparse.Namespace) -> Task:
    """MiniLM with a new head tells five topics apart."""
    x, y = topics()

    def build() -> keras.Model:
        body = minilm.encoder(24)
        return keras.Model(body.input, keras.layers.Dense(len(TOPICS), name="head")(body.output))

    def fidelity(arm: str) -> str:
        body = minilm.encoder(24)
        exact, rounded = (
            model.predict(x[-512:], BATCH_SIZE, verbose=0)
            for model in (body, accuracy_arms.converted(body, arm, x[:16], classifier=None))
        )
        return f"cosine {-np.mean(keras.losses.cosine_similarity(exact, rounded)):.4f}"

    return Task(build, (x[:1920], y[:1920]), (x[1920:], y[1920:]), 2e-5, 3, fidelity)


def cifar10(options: argparse.Namespace, count: int) -> list[Examples]:
    """Returns `count` CIFAR-10 images to train on and 5,000 to test on."""
    return [hub.cifar10(options.data_dir, *part) for part in [("train", count), ("test", 5000)]]


def images_task(options: argparse.Namespace) -> Task:
    """EfficientNet-Lite0 on CIFAR-10 at 128 x 128, from a fitted head."""
    train, test = cifar10(options, 2048)
    return from_fitted_head(
        options, lambda: efficientnet.features(128), train, test, 1e-4, epochs=3
    )


def from_fitted_head(
    options: argparse.Namespace,
    features: Callable[[], keras.Model],
    train: Examples,
    test: Examples,
    learning_rate: Any,
    epochs: int,
) -> Task:
    """Fine-tunes a network of `features` with a linear head that was fitted to them beforehand.

    Batch normalization is frozen, as is usual in fine-tuning, unless `--batch_statistics` is given.
    """
    from sklearn.linear_model import LogisticRegression

    vectors = features().predict(train[0], BATCH_SIZE, verbose=0)
    linear = LogisticRegression(C=0.01, max_iter=1000).fit(vectors, train[1])

    def build() -> keras.Model:
        body, head = features(), keras.layers.Dense(10, name="head")
        model = keras.Model(body.input, head(body.output))
        head.set_weights([linear.coef_.T, linear.intercept_])
        for layer in model.layers:
            if isinstance(layer, keras.layers.BatchNormalization):
                layer.trainable = options.batch_statistics
        return model

    def fidelity(arm: str) -> str:
        scores = accuracy_arms.converted(build(), arm, train[0][:16]).predict(
            test[0][:1000], verbose=0
        )
        return f"{100 * np.mean(scores.argmax(1) == test[1][:1000]):.1f}%"

    return Task(build, train, test, learning_rate, epochs, fidelity)


def distilbert_task(_: argparse.Namespace) -> Task:
    """DistilBERT with a new head tells the same topics apart."""
    (x, y), rate = topics(), keras.optimizers.schedules.CosineDecay(5e-5, 2 * 1920 // BATCH_SIZE)
    return Task(
        lambda: hub.distilbert(len(TOPICS), 24), (x[:1920], y[:1920]), (x[1920:], y[1920:]), rate, 2
    )


def enlarged(options: argparse.Namespace, size: int, count: int) -> list[Examples]:
    """Returns the images of `cifar10` as ResNet-50 takes them."""
    return [(hub.photographs(x, size), y) for x, y in cifar10(options, count)]


def resnet50_task(
    options: argparse.Namespace, size: int = 128, count: int = 2048, epochs: int = 1
) -> Task:
    """ResNet-50 with a new head on enlarged CIFAR-10 images, training its batch normalization."""
    train, test = enlarged(options, size, count)
    rate = keras.optimizers.schedules.CosineDecay(1e-3, epochs * count // BATCH_SIZE)
    return Task(lambda: hub.image_model("resnet50", 10), train, test, rate, epochs)


def resnet50_fitted_task(options: argparse.Namespace) -> Task:
    """ResNet-50 on CIFAR-10 at 64 x 64, from a fitted head."""

    def features() -> keras.Model:
        body = hub.image_model("resnet50").backbone
        return keras.Model(body.input, keras.layers.GlobalAveragePooling2D()(body.output))

    train, test = enlarged(options, 64, 5120)
    rate = keras.optimizers.schedules.CosineDecay(1e-4, len(train[1]) // BATCH_SIZE)
    return from_fitted_head(options, features, train, test, rate, epochs=1)


TASKS: dict[str, Callable[[argparse.Namespace], Task]] = {
    "minilm": topics_task,
    "efficientnet": images_task,
}
TASKS |= {"distilbert": distilbert_task, "resnet50": resnet50_task}
TASKS["resnet50_small"] = functools.partial(resnet50_task, size=64, count=5120)
TASKS["resnet50_long"] = functools.partial(resnet50_task, epochs=3)
TASKS["resnet50_fitted"] = resnet50_fitted_task


def fine_tune(task: Task, arm: str, seed: int, out: Path | None) -> float:
    """The test accuracy in percent. The seed fixes a new head and the batches, for every arm."""
    keras.backend.clear_session()
    keras.utils.set_random_seed(seed)
    model = accuracy_arms.compiled(task.build(), arm, task.learning_rate, task.train[0][:16])
    rng = np.random.default_rng(seed)
    for _ in range(task.epochs):
        order = rng.permutation(len(task.train[1]))
        x, y = (part[order] for part in task.train)
        loss = model.fit(x, y, BATCH_SIZE, shuffle=False, verbose=0).history["loss"][0]
    accuracy = 100 * model.evaluate(*task.test, BATCH_SIZE, verbose=0)[1]
    print(f"{arm}, seed {seed}: training loss {loss:.4f}, accuracy {accuracy:.2f}%", flush=True)
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
        model.save(out / f"{arm}-seed{seed}.keras")
    return accuracy


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.fine_tuning", description=__doc__)
    parser.add_argument("network", choices=TASKS)
    parser.add_argument("--data_dir", type=Path, default=Path("data"), help="holds cifar10.npz")
    parser.add_argument("--batch_statistics", action="store_true", help="train normalization too")
    parser.add_argument("--out", type=Path, help="a folder for the fine-tuned models")
    accuracy_arms.add_arguments(parser, seeds=[0, 1, 2])
    options = parser.parse_args()
    task, rows = TASKS[options.network](options), []
    for arm in options.arms:
        row = {"arm": arm, "after conversion": task.fidelity(arm)}
        print(f"{arm}, after conversion: {row['after conversion']}", flush=True)
        if results := [fine_tune(task, arm, seed, options.out) for seed in options.seeds]:
            spread = f" ± {statistics.stdev(results):.2f}" if len(results) > 1 else ""
            row["fine-tuned"] = f"{statistics.fmean(results):.2f}{spread}"
        rows.append(row)
    print(render(rows))


if __name__ == "__main__":
    main()
