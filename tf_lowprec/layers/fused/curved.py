"""GELU and SiLU, whose backward pass works from their input rounded to a byte."""

import functools

import keras

from tf_lowprec import backend

_approximate = functools.partial(keras.activations.gelu, approximate=True)

GELU = backend.Activation(keras.activations.gelu, "gelu", 8, step=1 / 24)
TANH_GELU = backend.Activation(_approximate, "tanh_gelu", 8, step=1 / 24)
SILU = backend.Activation(keras.activations.silu, "silu", 8, step=1 / 12)
