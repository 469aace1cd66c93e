"""Generators and discriminators for square images scaled to -1..1."""

import keras
from keras import KerasTensor, layers

from tf_lowprec.experiments.errors import UserError
from tf_lowprec.experiments.networks.classifiers import scaled

Pair = tuple[keras.Model, keras.Model]


def check_image_shape(shape: tuple[int, ...]) -> None:
    """Raises unless repeated doubling can produce images of `shape`."""
    side = shape[0]
    if len(shape) != 3 or side != shape[1] or side < 16 or side & (side - 1):
        raise UserError(
            f"a GAN needs square images of side 16, 32, 64, ..., got {shape}: set data.size"
        )


def _halvings(shape: tuple[int, ...], smallest: int) -> int:
    """How often the image side halves before it reaches `smallest`."""
    return (shape[0] // smallest).bit_length() - 1


def build_dcgan(shape: tuple[int, ...], width: float) -> Pair:
    """The generator, and a discriminator that returns one logit."""
    filters = [scaled(64, width) << level for level in range(_halvings(shape, 4))]

    def strided(kind: type[layers.Layer], count: int, **options: object) -> layers.Layer:
        initializer = keras.initializers.RandomNormal(stddev=0.02)
        return kind(count, 4, 2, padding="same", kernel_initializer=initializer, **options)

    noise = keras.Input((100,))
    x = layers.Dense(16 * filters[-1], use_bias=False)(noise)
    x = layers.Reshape((4, 4, filters[-1]))(x)
    for count in reversed(filters[:-1]):
        x = layers.ReLU()(layers.BatchNormalization(momentum=0.9)(x))
        x = strided(layers.Conv2DTranspose, count, use_bias=False)(x)
    x = layers.ReLU()(layers.BatchNormalization(momentum=0.9)(x))
    fakes = strided(layers.Conv2DTranspose, shape[-1], activation="tanh")(x)

    images = keras.Input(shape)
    x = layers.LeakyReLU(0.2)(strided(layers.Conv2D, filters[0])(images))
    for count in filters[1:]:
        x = strided(layers.Conv2D, count, use_bias=False)(x)
        x = layers.LeakyReLU(0.2)(layers.BatchNormalization(momentum=0.9)(x))
    logit = layers.Dense(1)(layers.Flatten()(x))
    return keras.Model(noise, fakes), keras.Model(images, logit)


def build_began(shape: tuple[int, ...], width: float) -> Pair:
    """The generator, and a discriminator that is an autoencoder."""
    halvings, filters, code_size = _halvings(shape, 8), scaled(128, width), 64

    def conv(x: KerasTensor, count: int, strides: int = 1) -> KerasTensor:
        return layers.Conv2D(count, 3, strides, padding="same", activation="elu")(x)

    def decode(code: KerasTensor) -> KerasTensor:
        x = layers.Reshape((8, 8, filters))(layers.Dense(64 * filters)(code))
        for level in range(halvings + 1):
            x = layers.UpSampling2D()(x) if level else x
            x = conv(conv(x, filters), filters)
        return layers.Conv2D(shape[-1], 3, padding="same")(x)

    images = keras.Input(shape)
    x = conv(images, filters)
    for level in range(1, halvings + 1):
        x = conv(conv(x, filters * level), filters * (level + 1), strides=2)
    x = conv(x, filters * (halvings + 1))
    rebuilt = decode(layers.Dense(code_size)(layers.Flatten()(x)))

    noise = keras.Input((code_size,))
    return keras.Model(noise, decode(noise)), keras.Model(images, rebuilt)
