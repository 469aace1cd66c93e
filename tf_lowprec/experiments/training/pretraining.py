"""The float32 network that every arm of a transfer experiment starts from."""

import dataclasses
from pathlib import Path

import keras
import numpy as np

from tf_lowprec.experiments.config.schema import Arm, Config, Pretrain
from tf_lowprec.experiments.data.dataset import Dataset
from tf_lowprec.experiments.errors import UserError
from tf_lowprec.experiments.training.classification import ClassifierTrainer, body_weights
from tf_lowprec.experiments.training.loop import train


def pretrained_body(
    config: Config, pretrain: Pretrain, data: Dataset, folder: Path
) -> list[np.ndarray]:
    """Trains the base network, or restores it from `folder`, and returns all but its head."""
    settings = dataclasses.replace(
        config.train,
        epochs=pretrain.epochs,
        learning_rate=pretrain.learning_rate,
        batch_size=pretrain.batch_size,
        schedule="cosine",
    )
    trainer = ClassifierTrainer(dataclasses.replace(config, train=settings), data, Arm(), seed=0)
    train(trainer, "pretraining", folder / "pretraining.npz")
    return [weight.numpy() for weight in body_weights(trainer.model)]


def imagenet_body() -> list[np.ndarray]:
    """Keras's Inception-v3 weights, which it downloads on first use."""
    try:
        base = keras.applications.InceptionV3(include_top=False, weights="imagenet")
    except Exception as error:  # Keras reports a failed download as a bare Exception.
        raise UserError(
            f"cannot fetch Inception-v3's weights ({str(error)[:200]}). "
            "Without a network, copy that file into ~/.keras/models"
        ) from None
    return base.get_weights()
