"""Seeds for stochastic rounding. All of them follow `keras.utils.set_random_seed`."""

import keras
import tensorflow as tf


def global_seed() -> tf.Tensor:
    """A new seed on every run, from Keras's global generator."""
    return keras.random.randint((2,), 0, 2**31 - 1, dtype="int32")


def initial_state() -> tf.Tensor:
    """A key and a counter at zero, for a variable that is saved with the model."""
    with tf.init_scope():
        return tf.cast(keras.random.SeedGenerator().state.value, tf.int32)


def branch(seed: tf.Tensor | None, index: int | tf.Tensor) -> tf.Tensor | None:
    """An independent seed for the `index`-th use of `seed`."""
    return None if seed is None else tf.random.fold_in(seed, index, alg="philox")
