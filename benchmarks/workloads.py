"""The networks that are measured. Each takes the Keras package to build with."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Workload:
    batch: int
    input_shape: tuple[int, ...]
    body: Callable[[Any, Any], Any]
    classes: int = 10

    def model(self, keras: Any) -> Any:
        x = keras.Input(self.input_shape)
        return keras.Model(x, keras.layers.Dense(self.classes)(self.body(keras.layers, x)))

    def data(self) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(0)
        x = rng.standard_normal((self.batch, *self.input_shape), "float32")
        return x, rng.integers(self.classes, size=self.batch)


def dense(*widths: int) -> Callable[[Any, Any], Any]:
    def body(layers: Any, x: Any) -> Any:
        for width in widths:
            x = layers.Dense(width, activation="relu")(x)
        return x

    return body


def convolutions(*widths: int) -> Callable[[Any, Any], Any]:
    def body(layers: Any, x: Any) -> Any:
        for width in widths:
            x = layers.Conv2D(width, 3, padding="same", activation="relu")(x)
        return layers.GlobalAveragePooling2D()(x)

    return body


def transformer(layers: Any, x: Any) -> Any:
    width = x.shape[-1]
    x = layers.LayerNormalization()(x + layers.MultiHeadAttention(width // 64, 64)(x, x))
    h = layers.Dense(width)(layers.Dense(4 * width, activation="relu")(x))
    return layers.GlobalAveragePooling1D()(layers.LayerNormalization()(x + h))


def lenet(layers: Any, x: Any) -> Any:
    for width in (20, 50):
        x = layers.MaxPooling2D(2)(layers.Conv2D(width, 5, activation="relu")(x))
    return layers.Dense(500, activation="relu")(layers.Flatten()(x))


def resnet20(layers: Any, x: Any) -> Any:
    def convolve(x: Any, width: int, size: int, stride: int) -> Any:
        x = layers.Conv2D(width, size, strides=stride, padding="same", use_bias=False)(x)
        return layers.BatchNormalization()(x)

    x = layers.ReLU()(convolve(x, 16, 3, 1))
    for width in (16, 16, 16, 32, 32, 32, 64, 64, 64):
        stride = width // x.shape[-1]
        h = convolve(layers.ReLU()(convolve(x, width, 3, stride)), width, 3, 1)
        x = layers.ReLU()(layers.Add()([h, x if stride == 1 else convolve(x, width, 1, stride)]))
    return layers.GlobalAveragePooling2D()(x)


def mobilenet_v2(_: Any, x: Any) -> Any:
    from keras.applications import MobileNetV2

    options = {"weights": None, "include_top": False, "pooling": "avg"}
    return MobileNetV2(tuple(x.shape[1:]), input_tensor=x, **options).output


SPEED = {
    "mlp": Workload(1024, (2048,), dense(2048, 2048, 2048)),
    "alexnet_dense": Workload(256, (9216,), dense(4096, 4096), classes=1000),
    "vgg_block": Workload(64, (16, 16, 128), convolutions(256, 256)),
    "transformer": Workload(16, (128, 768), transformer),
    "lenet": Workload(128, (28, 28, 1), lenet),
    "resnet20": Workload(128, (32, 32, 3), resnet20),
    "mobilenet_v2": Workload(32, (96, 96, 3), mobilenet_v2),
}
MEMORY = {
    "mlp_50m": Workload(64, (2048,), dense(*[2048] * 12)),
    "cnn": Workload(128, (64, 64, 3), convolutions(*[32] * 12)),
}
ALL = SPEED | MEMORY
