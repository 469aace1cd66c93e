"""From a pretrained network to a LiteRT file that holds the trained integers.

Run it from the top of a clone, after `make pretrained`:

    python -m examples.pretrained_to_litert
"""

import keras
import numpy as np
from ai_edge_litert.interpreter import Interpreter
from sklearn.datasets import load_digits

import tf_lowprec as lp
from benchmarks import efficientnet

keras.utils.set_random_seed(0)
digits = load_digits()
images = np.float32(digits.images * 255 / 16).repeat(4, 1).repeat(4, 2)[..., None].repeat(3, 3)
(x, x_test), (y, y_test) = (np.split(part[:1200], [1000]) for part in (images, digits.target))

# The first four blocks of EfficientNet-Lite0, with their ImageNet weights, under a new head.
base = efficientnet.features(32)
features = keras.layers.Flatten()(base.get_layer("blocks_3-project_conv_norm").output)
model = keras.Model(base.input, keras.layers.Dense(10, name="digit")(features / 16))
for layer in model.layers:
    layer.trainable = not isinstance(layer, keras.layers.BatchNormalization)

model = lp.quantize_model(model, lp.Precision.per_channel(), engine="integer")
loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
model.compile(lp.LazyAdam(1e-3), loss, metrics=["accuracy"])
model.fit(x, y, epochs=3, verbose=2)
print(f"Keras accuracy: {model.evaluate(x_test, y_test, verbose=0)[1]:.3f}")

lp.export_litert(model, "digits.tflite", calibration_inputs=x[:200], overwrite=True)
run = Interpreter("digits.tflite").get_signature_runner()
print(f"LiteRT accuracy: {np.mean(run(pixels=x_test)['digit'].argmax(1) == y_test):.3f}")
