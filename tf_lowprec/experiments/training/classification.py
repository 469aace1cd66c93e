"""Trains a classifier with `Model.fit`."""

import keras
import numpy as np

from tf_lowprec.experiments.config.schema import Arm, Config
from tf_lowprec.experiments.data.dataset import Dataset, ordered_batches
from tf_lowprec.experiments.networks.classifiers import HEAD, build_classifier
from tf_lowprec.experiments.training.arms import convert, make_optimizer
from tf_lowprec.experiments.training.trainer import Metrics, OnStep, Trainer


def body_weights(model: keras.Model) -> list[keras.Variable]:
    """The weights of a float32 classifier without those of its head."""
    return [weight for layer in model.layers if layer.name != HEAD for weight in layer.weights]


def label_ranks(scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The place of each label among its scores, from 0; infinite where a score is not finite.

    Rounded scores often tie. Keras's top-k metric counts a tie as a hit, which gives a collapsed
    network 100%. Here the lower class number wins, as in `argmax`.
    """
    own = np.take_along_axis(scores, labels[:, None], axis=1)
    earlier = np.arange(scores.shape[1]) < labels[:, None]
    ranks = ((scores > own) | ((scores == own) & earlier)).sum(axis=1)
    return np.where(np.isfinite(scores).all(axis=1), ranks, np.inf)


class ClassifierTrainer(Trainer):
    """Starts from scratch, or from the `body` weights of a pretrained network and a new head."""

    def __init__(
        self,
        config: Config,
        data: Dataset,
        arm: Arm,
        seed: int,
        body: list[np.ndarray] | None = None,
    ) -> None:
        super().__init__(config, data, seed)
        network = build_classifier(config.model, data.shape, data.num_classes)
        if body is not None:
            for weight, value in zip(body_weights(network), body, strict=True):
                weight.assign(value)
        self.model = convert(network, arm, config.train)
        self.optimizer = make_optimizer(arm, config.train, self.steps)
        loss = keras.losses.SparseCategoricalCrossentropy(config.model.head == "logits")
        self.model.compile(self.optimizer, loss)
        self.optimizer.build(self.model.trainable_variables)

    @property
    def variables(self) -> list[keras.Variable]:
        return [*self.model.variables, *self.optimizer.variables]

    def train_epoch(self, epoch: int, on_step: OnStep) -> float:
        report = keras.callbacks.LambdaCallback(
            on_train_batch_end=lambda batch, logs: on_step(batch + 1)
        )
        history = self.model.fit(self.batches(epoch), shuffle=False, verbose=0, callbacks=[report])
        return float(history.history["loss"][0])

    def evaluate(self) -> Metrics:
        batches = ordered_batches(self.data.test, self.config.train.batch_size)
        ranks = np.concatenate(
            [label_ranks(self.model.predict_on_batch(x), y.numpy()) for x, y in batches]
        )
        return {"accuracy": float(np.mean(ranks < 1)), "top5": float(np.mean(ranks < 5))}
