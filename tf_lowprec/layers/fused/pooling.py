"""Max pooling, whose backward pass needs to know only which value each window chose."""

import keras
import tensorflow as tf

from tf_lowprec import backend


def run(layer: keras.layers.MaxPooling2D, x: tf.Tensor) -> tf.Tensor | None:
    """Runs a layer whose images have their channels last."""
    if layer.data_format != "channels_last":
        return None
    size = layer.compute_output_shape(tuple(x.shape))[1:-1]
    window = backend.Window(layer.strides, (1, 1), layer.padding, size)
    return backend.current().max_pool(x, layer.pool_size, window)
