"""Fine-tunes a float model in INT8: first a new head on a frozen base, then all of it."""

import keras
import numpy as np
from sklearn.datasets import load_digits

import tf_lowprec as lp

keras.utils.set_random_seed(0)
x, y = load_digits(return_X_y=True)
x = x / 16
loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)

# Stands in for a pretrained network. It has seen the digits 0 to 4.
base = keras.Sequential(
    [
        keras.Input((64,)),
        keras.layers.Dense(48),
        keras.layers.BatchNormalization(),
        keras.layers.ReLU(),
    ],
    name="base",
)
pretrained = keras.Sequential([base, keras.layers.Dense(5)])
pretrained.compile("adam", loss)
pretrained.fit(x[y < 5], y[y < 5], epochs=5, verbose=0)

# Assemble the float model first, then convert all of it.
x, y = x[y >= 5], y[y >= 5] - 5
assembled = keras.Sequential([keras.Input((64,)), base, keras.layers.Dense(5)])
model = lp.quantize_model(assembled)
for trainable, learning_rate in [(False, 0.05), (True, 0.01)]:
    model.get_layer("base").trainable = trainable
    before = model.get_layer("base").get_weights()
    model.compile(lp.LazySGD(learning_rate, momentum=0.9), loss, metrics=["accuracy"])
    model.fit(x[:700], y[:700], epochs=6, verbose=0)
    same = all(map(np.array_equal, before, model.get_layer("base").get_weights()))
    print(f"base trainable: {trainable}, unchanged: {same}")
print(f"accuracy: {model.evaluate(x[700:], y[700:], verbose=0)[1]:.3f}")
