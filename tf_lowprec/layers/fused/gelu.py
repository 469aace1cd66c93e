"""GELU, whose backward pass works from its input rounded to a byte."""

import keras

from tf_lowprec import backend

GELU = backend.Activation(keras.activations.gelu, "gelu", 8, step=1 / 24)
