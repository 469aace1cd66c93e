"""Trains a DCGAN or a BEGAN with a `GradientTape` and two optimizers."""

from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec.experiments.config.schema import Arm, Config
from tf_lowprec.experiments.data.dataset import Dataset
from tf_lowprec.experiments.networks.gans import build_began, build_dcgan
from tf_lowprec.experiments.output import replacing
from tf_lowprec.experiments.stored import GRID_SIDE
from tf_lowprec.experiments.training.arms import convert, make_optimizer
from tf_lowprec.experiments.training.distance import frechet_distance, thumbnails
from tf_lowprec.experiments.training.trainer import Metrics, OnStep, Trainer

DISTANCE_SAMPLES = 900
# At the usual 0.5, a short training draws one face whatever the noise, in float32 too.
BEGAN_DIVERSITY = 0.9
# The balance must keep pace with the weights, so its gain follows the learning rate.
BEGAN_GAIN_PER_RATE = 50


class GanTrainer(Trainer):
    """Updates both networks from the same generated batch at every step."""

    def __init__(self, config: Config, data: Dataset, arm: Arm, seed: int) -> None:
        super().__init__(config, data, seed)
        self.is_began = config.model.name == "began"
        pair = (build_began if self.is_began else build_dcgan)(data.shape, config.model.width)
        self.noise_size = pair[0].input_shape[-1]
        self.networks = [convert(each, arm, config.train, classifier=False) for each in pair]
        self.model, self.discriminator = self.networks
        self.optimizers = [make_optimizer(arm, config.train, self.steps) for _ in pair]
        for network, optimizer in zip(self.networks, self.optimizers, strict=True):
            optimizer.build(network.trainable_variables)
        self.balance = keras.Variable(0.0, trainable=False, name="balance")  # BEGAN's k.
        self._step = tf.function(self._train_step)
        self._generate = tf.function(lambda noise: self.model(noise, training=False))

        count = min(DISTANCE_SAMPLES, data.train.size // 2)
        images = data.train.read(1, 0).take(2 * count).unbatch().batch(2 * count)
        real = next(iter(images))[0].numpy()
        self.real, other_real = np.split(thumbnails(real / 255), 2)
        self.real_distance = frechet_distance(self.real, other_real)

    @property
    def variables(self) -> list[keras.Variable]:
        owners = (*self.networks, *self.optimizers)
        return [self.balance, *(variable for owner in owners for variable in owner.variables)]

    def _losses(self, real: tf.Tensor, fake: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The generator's loss and the discriminator's."""
        on_real, on_fake = (self.discriminator(images, training=True) for images in (real, fake))
        if not self.is_began:
            mistakes = tf.nn.softplus(-on_real) + tf.nn.softplus(on_fake)
            return tf.reduce_mean(tf.nn.softplus(-on_fake)), tf.reduce_mean(mistakes)
        real_error = tf.reduce_mean(tf.abs(on_real - real))
        fake_error = tf.reduce_mean(tf.abs(on_fake - fake))
        balance = tf.convert_to_tensor(self.balance)
        gain = BEGAN_GAIN_PER_RATE * self.config.train.learning_rate
        moved = balance + gain * (BEGAN_DIVERSITY * real_error - fake_error)
        self.balance.assign(tf.clip_by_value(moved, 0.0, 1.0))
        return fake_error, real_error - balance * fake_error

    def _train_step(self, images: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        with tf.GradientTape(persistent=True) as tape:
            losses = self._losses(2 * images - 1, self.model(noise, training=True))
        weights = [network.trainable_weights for network in self.networks]
        gradients = [tape.gradient(*pair) for pair in zip(losses, weights, strict=True)]
        # Neither network may change while a backward pass can still read its weights.
        with tf.control_dependencies(tf.nest.flatten(gradients)):
            for optimizer, gradient, own in zip(self.optimizers, gradients, weights, strict=True):
                optimizer.apply(gradient, own)
        return losses[0]

    def _noise(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.uniform(-1, 1, (count, self.noise_size)).astype(np.float32)

    def train_epoch(self, epoch: int, on_step: OnStep) -> float:
        rng = np.random.default_rng([self.epoch_seed(epoch), 1])
        losses = []
        for images, _ in self.batches(epoch):
            losses.append(float(self._step(images, self._noise(rng, len(images)))))
            on_step(len(losses))
        return float(np.mean(losses))

    def sample(self, count: int) -> np.ndarray:
        """Images in 0..1, from noise that is the same for every arm and epoch."""
        rng, size = np.random.default_rng(0), self.config.train.batch_size
        batches = [self._generate(self._noise(rng, size)) for _ in range(0, count, size)]
        return np.clip((np.concatenate(batches)[:count] + 1) / 2, 0, 1)

    def evaluate(self) -> Metrics:
        distance = frechet_distance(self.real, thumbnails(self.sample(len(self.real))))
        return {"distance": distance, "real_distance": self.real_distance}

    def save(self, folder: Path) -> None:
        super().save(folder)
        generated = np.rint(np.nan_to_num(self.sample(GRID_SIDE**2)) * 255).astype(np.uint8)
        with replacing(folder / "samples.npz") as file:
            np.savez(file, generated=generated)
