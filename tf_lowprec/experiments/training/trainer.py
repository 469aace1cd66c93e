"""What the epoch loop needs from a classifier or a GAN."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec.experiments.config.schema import Config
from tf_lowprec.experiments.data.dataset import Dataset, training_batches
from tf_lowprec.export.atomic import staged

Metrics = dict[str, float]
OnStep = Callable[[int], None]


class Trainer(ABC):
    """One arm with one seed. The seed alone fixes the initial weights and the batches."""

    model: keras.Model
    """The network to keep: the classifier or the generator."""

    def __init__(self, config: Config, data: Dataset, seed: int) -> None:
        self.config, self.data, self.seed = config, data, seed
        whole_epoch = data.train.size // config.train.batch_size
        self.steps = min(config.train.steps_per_epoch or whole_epoch, whole_epoch)
        keras.backend.clear_session()
        keras.utils.set_random_seed(seed)

    def epoch_seed(self, epoch: int) -> int:
        """A seed for one epoch, so that a resumed run need not replay the earlier ones."""
        return int(np.random.default_rng([self.seed, epoch]).integers(2**31 - 1))

    def batches(self, epoch: int) -> tf.data.Dataset:
        """The training batches of one epoch."""
        size, seed = self.config.train.batch_size, self.epoch_seed(epoch)
        return training_batches(self.data.train, self.config.data, size, seed).take(self.steps)

    @property
    @abstractmethod
    def variables(self) -> list[keras.Variable]:
        """All the state that training changes, in a fixed order."""

    @abstractmethod
    def train_epoch(self, epoch: int, on_step: OnStep) -> float:
        """Trains for one epoch and returns its mean loss."""

    @abstractmethod
    def evaluate(self) -> Metrics:
        """The current quality of the model."""

    def save(self, folder: Path) -> None:
        """Writes the trained model."""
        with staged(folder / "model.keras", overwrite=True) as partial:
            self.model.save(partial)
