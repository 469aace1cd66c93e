"""Trains integer variables with a GradientTape."""

import keras
import numpy as np
import tensorflow as tf
from sklearn.datasets import load_digits

import tf_lowprec as lp

keras.utils.set_random_seed(0)
x, y = load_digits(return_X_y=True)
x = x.astype("float32") / 16

layers = [keras.Input((64,)), keras.layers.Dense(64, activation="relu"), keras.layers.Dense(10)]
model = lp.quantize_model(keras.Sequential(layers))
optimizer = lp.LazyAdam.compact(0.005)  # Keras's own optimizers work too, with float32 state.
loss_function = keras.losses.SparseCategoricalCrossentropy(from_logits=True)


@tf.function
def step(images, labels):
    with tf.GradientTape() as tape:
        loss = loss_function(labels, model(images, training=True))
    optimizer.apply(tape.gradient(loss, model.trainable_variables), model.trainable_variables)


for batch in (
    tf.data.Dataset.from_tensor_slices((x[:1400], y[:1400])).shuffle(1400).batch(50).repeat(12)
):
    step(*batch)
print(f"accuracy: {np.mean(np.argmax(model(x[1400:]), axis=1) == y[1400:]):.3f}")
