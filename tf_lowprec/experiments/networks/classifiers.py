"""Classifiers. Images arrive scaled to 0..1; each body returns the features before the head."""

from collections.abc import Callable

import keras
from keras import KerasTensor, layers

from tf_lowprec.experiments.config.schema import Model
from tf_lowprec.experiments.errors import UserError

HEAD = "classifier"


def scaled(units: int, width: float) -> int:
    """`units` times `width`, and at least one."""
    return max(1, round(units * width))


def _conv(filters: int, size: int, **options: object) -> layers.Layer:
    defaults = {"padding": "same", "activation": "relu", "kernel_initializer": "he_normal"}
    return layers.Conv2D(filters, size, **(defaults | options))


def _dense(units: int) -> layers.Layer:
    return layers.Dense(units, activation="relu", kernel_initializer="he_normal")


def _conv_norm(x: KerasTensor, filters: int, size: int = 3, strides: int = 1) -> KerasTensor:
    x = _conv(filters, size, strides=strides, activation=None, use_bias=False)(x)
    return layers.BatchNormalization(momentum=0.9)(x)


def _centre(x: KerasTensor) -> KerasTensor:
    """Gives photographs a mean near zero and a variance near one."""
    return layers.Rescaling(4.0, offset=-2.0)(x)


def _mlp(x: KerasTensor, width: float) -> KerasTensor:
    x = layers.Flatten()(x)
    for units in (256, 128):
        x = _dense(scaled(units, width))(x)
    return x


def _lenet(x: KerasTensor, width: float) -> KerasTensor:
    for filters in (20, 50):
        x = _conv(scaled(filters, width), 5, padding="valid")(x)
        x = layers.MaxPooling2D()(x)
    return _dense(scaled(500, width))(layers.Flatten()(x))


def _svhn_cnn(x: KerasTensor, width: float) -> KerasTensor:
    x = _centre(x)
    for filters in (64, 128, 256, 256):
        x = layers.ReLU()(_conv_norm(x, scaled(filters, width)))
        x = layers.MaxPooling2D()(x)
    return _dense(scaled(512, width))(layers.Flatten()(x))


def _svhn_cnn_norm_last(x: KerasTensor, width: float) -> KerasTensor:
    """Normalizes after the pooling, where no ReLU has put zeros into the gradient."""
    x = _centre(x)
    for filters in (64, 128, 256, 256):
        x = layers.MaxPooling2D()(_conv(scaled(filters, width), 3)(x))
        x = layers.BatchNormalization(momentum=0.9)(x)
    return _dense(scaled(512, width))(layers.Flatten()(x))


def _cifar10_cnn(x: KerasTensor, width: float) -> KerasTensor:
    x = _centre(x)
    for filters in (32, 32, 64):
        x = _conv(scaled(filters, width), 5, kernel_initializer="glorot_uniform")(x)
        x = layers.MaxPooling2D()(x)
    return layers.Flatten()(x)


def _resnet20(x: KerasTensor, width: float) -> KerasTensor:
    x = layers.ReLU()(_conv_norm(_centre(x), scaled(16, width)))
    for stage, full in enumerate((16, 32, 64)):
        filters = scaled(full, width)
        for block in range(3):
            strides = 2 if stage and not block else 1
            shortcut = x if strides == 1 else _conv_norm(x, filters, 1, strides)
            x = layers.ReLU()(_conv_norm(x, filters, strides=strides))
            x = layers.ReLU()(layers.Add()([_conv_norm(x, filters), shortcut]))
    return layers.GlobalAveragePooling2D()(x)


def _alexnet(x: KerasTensor, width: float) -> KerasTensor:
    """One tower, without local response normalization: 62.4 million parameters at 227 x 227."""
    x = _conv(scaled(96, width), 11, strides=4, padding="valid")(_centre(x))
    x = layers.MaxPooling2D(3, 2)(x)
    x = layers.MaxPooling2D(3, 2)(_conv(scaled(256, width), 5)(x))
    for filters in (384, 384, 256):
        x = _conv(scaled(filters, width), 3)(x)
    x = layers.Flatten()(layers.MaxPooling2D(3, 2)(x))
    for _ in range(2):
        x = layers.Dropout(0.5)(_dense(scaled(4096, width))(x))
    return x


def _small_alexnet(x: KerasTensor, width: float) -> KerasTensor:
    """AlexNet's ingredients for 28 x 28 drawings: convolutions, pooling, Dense and dropout."""
    for filters in (16, 32, 64):
        x = layers.MaxPooling2D()(_conv(scaled(filters, width), 3)(x))
    return layers.Dropout(0.2)(_dense(scaled(256, width))(layers.Flatten()(x)))


def _inception_v3(x: KerasTensor, width: float) -> KerasTensor:
    base = keras.applications.InceptionV3(
        include_top=False, weights=None, input_shape=x.shape[1:], pooling="avg"
    )
    return base(layers.Rescaling(2.0, offset=-1.0)(x))


def _lstm(x: KerasTensor, width: float) -> KerasTensor:
    return _dense(scaled(200, width))(layers.LSTM(scaled(200, width))(x))


BODIES: dict[str, Callable[[KerasTensor, float], KerasTensor]] = {
    "mlp": _mlp,
    "lenet": _lenet,
    "svhn_cnn": _svhn_cnn,
    "svhn_cnn_norm_last": _svhn_cnn_norm_last,
    "cifar10_cnn": _cifar10_cnn,
    "resnet20": _resnet20,
    "alexnet": _alexnet,
    "small_alexnet": _small_alexnet,
    "inception_v3": _inception_v3,
    "lstm": _lstm,
}


def build_classifier(spec: Model, shape: tuple[int, ...], num_classes: int) -> keras.Model:
    """The network that `spec` names, for inputs of `shape`."""
    inputs = keras.Input(shape, name="inputs")
    misfit = UserError(
        f"model.name = {spec.name!r} does not fit inputs of shape {shape}: "
        "choose another model or set data.size"
    )
    try:
        features = BODIES[spec.name](inputs, spec.width)
    except ValueError as error:
        raise misfit from error
    if not features.shape[-1]:
        raise misfit
    activation = "softmax" if spec.head == "softmax" else None
    outputs = layers.Dense(num_classes, activation=activation, name=HEAD)(features)
    if spec.head == "softmax_layer":
        outputs = layers.Softmax()(outputs)
    return keras.Model(inputs, outputs, name=spec.name)
