"""ReLU and ReLU6, whose backward pass needs to know only where the gradient passes."""

import keras
import tensorflow as tf

from tf_lowprec import backend

RELU = backend.Activation(keras.activations.relu, "relu", 1, lambda x: x > 0)
RELU6 = backend.Activation(keras.activations.relu6, "relu6", 1, lambda x: (x > 0) & (x < 6))


def run(layer: keras.layers.ReLU, x: tf.Tensor) -> tf.Tensor | None:
    """Runs a ReLU layer. At any cap but 6, Keras passes the gradient at the cap itself."""
    if layer.negative_slope or layer.threshold or layer.max_value not in (None, 6):
        return None
    return backend.current().activate(RELU6 if layer.max_value else RELU, x)
