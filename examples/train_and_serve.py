"""Trains in INT8, exports for TF-Serving, and queries the export.

Usage: train_and_serve.py [MODEL_BASE_PATH]
"""

import sys
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf
from sklearn.datasets import load_digits

import tf_lowprec as lp

keras.utils.set_random_seed(0)
x, y = load_digits(return_X_y=True)
x = x.astype("float32") / 16

pixels = keras.Input((64,), name="pixels")
digit = keras.layers.Dense(10, "softmax", name="digit")(keras.layers.Dense(64, "relu")(pixels))
model = lp.quantize_model(keras.Model(pixels, digit))
model.compile(lp.LazySGD(0.05, momentum=0.9), "sparse_categorical_crossentropy")
model.fit(x[:1400], y[:1400], epochs=10, verbose=0)

base = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/serving/digits").absolute()
version = 1 + max((int(p.name) for p in base.glob("*") if p.name.isdigit()), default=0)
lp.export_saved_model(model, base / str(version), example_inputs=x[:1])
print(f"tensorflow_model_server --rest_api_port=8501 --model_name=digits --model_base_path={base}")

# From here on, plain TensorFlow is enough.
serve = tf.saved_model.load(str(base / str(version))).signatures["serving_default"]
answer = serve(pixels=tf.constant(x[1400:]))["digit"]
print(f"accuracy: {np.mean(np.argmax(answer, axis=1) == y[1400:]):.3f}")
