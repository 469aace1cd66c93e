"""Converts a Keras model to INT8, trains it, and saves it."""

import tempfile
from pathlib import Path

import keras
from sklearn.datasets import load_digits

import tf_lowprec as lp

keras.utils.set_random_seed(0)
x, y = load_digits(return_X_y=True)
x = x.reshape(-1, 8, 8, 1) / 16

float_model = keras.Sequential(
    [
        keras.Input((8, 8, 1)),
        keras.layers.Conv2D(16, 3, activation="relu"),
        keras.layers.Flatten(),
        keras.layers.Dense(10, activation="softmax"),
    ]
)

model = lp.quantize_model(float_model)
lp.summary(model)
model.compile(
    lp.LazySGD(0.05, momentum=0.9), "sparse_categorical_crossentropy", metrics=["accuracy"]
)
model.fit(x[:1400], y[:1400], epochs=8, verbose=2)

with tempfile.TemporaryDirectory() as directory:
    model.save(Path(directory, "digits.keras"))
    loaded = keras.models.load_model(Path(directory, "digits.keras"))
print(f"accuracy: {loaded.evaluate(x[1400:], y[1400:], verbose=0)[1]:.3f}")
