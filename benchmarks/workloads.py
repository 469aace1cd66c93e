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


def convnext_tiny(_: Any, x: Any) -> Any:
    from keras.applications import ConvNeXtTiny

    options = {"include_top": False, "include_preprocessing": False, "pooling": "avg"}
    return ConvNeXtTiny(weights=None, input_tensor=x, **options).output


def unet(layers: Any, x: Any) -> Any:
    def block(x: Any, width: int) -> Any:
        for _ in range(2):
            x = layers.Conv2D(width, 3, padding="same", activation="relu")(x)
        return x

    skips = []
    for width in (64, 128, 256):
        skips.append(block(x, width))
        x = layers.MaxPooling2D(2)(skips[-1])
    x = block(x, 512)
    for skip in reversed(skips):
        x = layers.Conv2DTranspose(skip.shape[-1], 2, 2)(x)
        x = block(layers.Concatenate()([x, skip]), skip.shape[-1])
    return layers.GlobalAveragePooling2D()(x)


def volumes(layers: Any, x: Any) -> Any:
    for width, stride in [(32, 1), (64, 2), (64, 1), (128, 2), (128, 1)]:
        x = layers.Conv3D(width, 3, stride, "same", activation="relu")(x)
    return layers.GlobalAveragePooling3D()(x)


def separable(layers: Any, x: Any) -> Any:
    for width in (128, 256, 256):
        x = layers.SeparableConv2D(width, 3, padding="same", activation="relu")(x)
    return layers.GlobalAveragePooling2D()(x)


def experts(_: Any, x: Any) -> Any:
    """Two of keras-hub's Mixtral blocks, with eight experts."""
    from keras import layers
    from keras_hub.models import MixtralBackbone

    heads = {"num_query_heads": 8, "num_key_value_heads": 2}
    sizes = {"hidden_dim": x.shape[-1], "intermediate_dim": 1792, "num_experts": 8}
    for block in MixtralBackbone(8, 2, **heads, **sizes).transformer_layers:
        x = block(x)
    return layers.GlobalAveragePooling1D()(x)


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
KINDS = {
    "convnext_tiny": Workload(8, (224, 224, 3), convnext_tiny),
    "unet": Workload(4, (128, 128, 3), unet),
    "volumes": Workload(4, (32, 32, 32, 1), volumes),
    "separable": Workload(32, (32, 32, 64), separable),
    "lstm": Workload(32, (64, 512), lambda layers, x: layers.LSTM(512)(x)),
    "gru": Workload(32, (64, 512), lambda layers, x: layers.GRU(512)(x)),
    "experts": Workload(4, (128, 512), experts),
}
ALL = SPEED | MEMORY | KINDS
