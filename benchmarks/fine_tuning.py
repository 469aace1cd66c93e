"""Trains networks in FP32 and in INT8 with the same settings."""

import functools
import statistics
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import keras
import numpy as np
from keras.optimizers.schedules import CosineDecay

from benchmarks import arms, efficientnet, fortunes, hub, minilm, small_transformer
from benchmarks.tables import Rows, table

TOPICS = ("computers", "definitions", "politics", "science", "songs-poems")
Examples = tuple[Any, np.ndarray]


class Task(NamedTuple):
    """`build` makes the float model anew. With a label for each token, the figure is the loss."""

    build: Callable[[], keras.Model]
    train: Examples
    test: Examples
    learning_rate: Any
    epochs: int = 1
    batch_size: int = 32
    shuffles: bool = True


def rows_of(examples: Examples, rows: Any) -> Examples:
    return keras.tree.map_structure(lambda part: part[rows], examples)


def topics() -> Examples:
    """Returns the first 24 tokens of 600 sayings on each topic, shuffled, and their labels."""
    texts = [text for topic in TOPICS for text in fortunes.sayings(topic)[:600]]
    order = np.random.default_rng(0).permutation(len(texts))
    return minilm.token_ids(texts, 24)[order], np.repeat(np.arange(len(TOPICS)), 600)[order]


def text_task(name: str, _: Path) -> Task:
    """MiniLM or DistilBERT with a new head tells five topics apart."""
    parts = list(map(functools.partial(rows_of, topics()), [slice(1920), slice(1920, None)]))
    if name == "distilbert":
        return Task(lambda: hub.distilbert(len(TOPICS), 24), *parts, CosineDecay(5e-5, 120), 2)

    def build() -> keras.Model:
        body = minilm.encoder(24)
        return keras.Model(body.input, keras.layers.Dense(len(TOPICS), name="head")(body.output))

    return Task(build, *parts, 2e-5, 3)


def cifar10(folder: Path, count: int, size: int | None = None) -> list[Examples]:
    """Returns `count` images to train on and 5,000 to test on, at ResNet-50's `size` if given."""
    parts = [hub.cifar10(folder, *part) for part in [("train", count), ("test", 5000)]]
    return [(hub.photographs(x, size) if size else x, y) for x, y in parts]


def with_fitted_head(
    features: Callable[[], keras.Model], train: Examples, trains_statistics: bool = False
) -> Callable[[], keras.Model]:
    """Returns what builds a network of `features`, with a linear head that is fitted to them."""
    from sklearn.linear_model import LogisticRegression

    vectors = features().predict(train[0], verbose=0)
    linear = LogisticRegression(C=0.01, max_iter=1000).fit(vectors, train[1])

    def build() -> keras.Model:
        body, head = features(), keras.layers.Dense(10, name="head")
        model = keras.Model(body.input, head(body.output))
        head.set_weights([linear.coef_.T, linear.intercept_])
        for layer in model.layers:
            if isinstance(layer, keras.layers.BatchNormalization):
                layer.trainable = trains_statistics
        return model

    return build


def efficientnet_task(name: str, folder: Path) -> Task:
    train, test = cifar10(folder, 2048)
    build = with_fitted_head(lambda: efficientnet.features(128), train, name.endswith("statistics"))
    return Task(build, train, test, 1e-4, 3)


def resnet50_task(name: str, folder: Path) -> Task:
    is_small, epochs = name.endswith(("small", "fitted")), 3 if name.endswith("long") else 1
    train, test = cifar10(folder, *((5120, 64) if is_small else (2048, 128)))
    decay = functools.partial(CosineDecay, decay_steps=epochs * len(train[1]) // 32)
    if not name.endswith("fitted"):
        return Task(lambda: hub.image_model("resnet50", 10), train, test, decay(1e-3), epochs)

    def features() -> keras.Model:
        body = hub.image_model("resnet50").backbone
        return keras.Model(body.input, keras.layers.GlobalAveragePooling2D()(body.output))

    return Task(with_fitted_head(features, train), train, test, decay(1e-4))


def language_task(name: str, _: Path) -> Task:
    """A language model takes 200 steps of 4 x 128 tokens."""
    passages = hub.passages(name, ["computers", "politics", "science", "people"], 864, 128)
    order = np.random.default_rng(0).permutation(864)
    parts = [rows_of(passages, rows) for rows in (order[:800], order[800:])]
    return Task(lambda: hub.language_model(name), *parts, 5e-5, batch_size=4, shuffles=False)


def small_transformer_task(*_: Any) -> Task:
    train, test = ((runs[:, :-1], runs[:, 1:]) for runs in small_transformer.corpus())
    rate = CosineDecay(0.0, 2 * len(train[1]) // 32 - 50, warmup_target=3e-3, warmup_steps=50)
    return Task(small_transformer.transformer, train, test, rate, 2)


TASKS: dict[str, Callable[[str, Path], Task]] = {
    **dict.fromkeys(["minilm", "distilbert"], text_task),
    **dict.fromkeys(["efficientnet", "efficientnet_statistics"], efficientnet_task),
    **{f"resnet50{kind}": resnet50_task for kind in ("", "_long", "_small", "_fitted")},
    **dict.fromkeys(["smollm2", "distilgpt2"], language_task),
    "small_transformer": small_transformer_task,
}


def trained(task: Task, arm: str, seed: int) -> keras.Model:
    """The seed fixes a new head and the batches, for every arm."""
    keras.backend.clear_session()
    keras.utils.set_random_seed(seed)
    model = arms.with_adam(task.build(), arm, task.learning_rate, metrics=["accuracy"])
    rng, count = np.random.default_rng(seed), len(task.train[1])
    for _ in range(task.epochs):
        order = rng.permutation(count) if task.shuffles else np.arange(count)
        model.fit(*rows_of(task.train, order), task.batch_size, shuffle=False, verbose=0)
    return model


@table(TASKS, ["fp32", "int8"])
def fine_tuning(work: str, options: Namespace) -> Rows:
    """The test accuracy in percent after training, or a language model's held-out loss."""
    task, quietly = TASKS[work](work, options.data_dir), {"verbose": 0, "return_dict": True}
    for arm in options.arms:
        models = (trained(task, arm, seed) for seed in options.seeds)
        logs = (model.evaluate(*task.test, task.batch_size, **quietly) for model in models)
        found = [log["loss"] if task.test[1].ndim > 1 else 100 * log["accuracy"] for log in logs]
        spread = f" ± {statistics.stdev(found):.3f}" if found[1:] else ""
        yield {"arm": arm, "result": f"{statistics.fmean(found):.4f}{spread}"}


@table(["smollm2", "distilgpt2"], ["fp32", "int8"])
def first_updates(work: str, options: Namespace) -> Rows:
    """The fall in one batch's loss after five updates at 2e-5, and its share of the first arm's."""
    batch, falls = hub.passages(work, ["science"], 4, 128), []
    for arm in options.arms:
        keras.utils.set_random_seed(0)
        model = arms.with_adam(hub.language_model(work), arm, 2e-5, metrics=["accuracy"])
        before = model.evaluate(*batch, verbose=0)[0]
        model.fit(*batch, epochs=5, shuffle=False, verbose=0)
        falls.append(before - model.evaluate(*batch, verbose=0)[0])
        yield {"arm": arm, "fall": f"{falls[-1]:.4f}", "share": f"{falls[-1] / falls[0]:.3f}"}
