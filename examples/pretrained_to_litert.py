"""From a pretrained network to a LiteRT file that holds the trained integers.

It needs `pip install huggingface_hub safetensors`, and downloads 47 MB once: timm's ResNet18 with
its ImageNet weights (Apache-2.0).
"""

import keras
import numpy as np
from ai_edge_litert.interpreter import Interpreter
from huggingface_hub import hf_hub_download
from keras import layers
from safetensors.numpy import load_file
from sklearn.datasets import load_digits

import tf_lowprec as lp

keras.utils.set_random_seed(0)
digits = load_digits()
images = np.float32(digits.images / 8 - 1).repeat(4, 1).repeat(4, 2)[..., None].repeat(3, 3)
(x, x_test), (y, y_test) = (np.split(part[:1200], [1000]) for part in (images, digits.target))

weights = load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))


def unit(h: keras.KerasTensor, convolution: str, norm: str, stride: int = 1) -> keras.KerasTensor:
    """A pretrained convolution, padded as PyTorch pads, and its frozen batch normalization."""
    kernel = weights[f"{convolution}.weight"].transpose(2, 3, 1, 0)
    convolve = layers.Conv2D(kernel.shape[-1], len(kernel), stride, use_bias=False)
    normalize = layers.BatchNormalization(epsilon=1e-5, trainable=False)
    h = normalize(convolve(layers.ZeroPadding2D(len(kernel) // 2)(h)))
    convolve.set_weights([kernel])
    parts = ("weight", "bias", "running_mean", "running_var")
    normalize.set_weights([weights[f"{norm}.{part}"] for part in parts])
    return h


# The stem and the first stage of ResNet18, under a new head.
pixels = keras.Input((32, 32, 3), name="pixels")
h = layers.ReLU()(unit(pixels, "conv1", "bn1", stride=2))
h = layers.MaxPooling2D(3, 2)(layers.ZeroPadding2D(1)(h))
for block in ("layer1.0", "layer1.1"):
    branch = layers.ReLU()(unit(h, f"{block}.conv1", f"{block}.bn1"))
    h = layers.ReLU()(h + unit(branch, f"{block}.conv2", f"{block}.bn2"))
features = layers.Flatten()(layers.AveragePooling2D(2)(h))
model = keras.Model(pixels, layers.Dense(10, name="digit")(features / 4))

model = lp.quantize_model(model)
loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
model.compile(lp.LazyAdam(1e-3), loss, metrics=["accuracy"])
model.fit(x, y, epochs=3, verbose=2)
print(f"Keras accuracy: {model.evaluate(x_test, y_test, verbose=0)[1]:.3f}")

lp.export_litert(model, "digits.tflite", calibration_inputs=x[:200], overwrite=True)
run = Interpreter("digits.tflite").get_signature_runner()
print(f"LiteRT accuracy: {np.mean(run(pixels=x_test)['digit'].argmax(1) == y_test):.3f}")
