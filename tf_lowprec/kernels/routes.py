"""Chooses what multiplies a Dense or convolution layer's mantissas, and hands it the geometry."""

from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec.formats import compiled
from tf_lowprec.formats.precision import Precision
from tf_lowprec.inspection import kinds
from tf_lowprec.kernels import choice, einsum, lowering, native
from tf_lowprec.kernels.products import FloatProduct, Function, Int8Product, Product
from tf_lowprec.native import library

NATIVE, INT8, FLOAT = "native", "XLA int8", "float32"

# Runs a product, whose float form is the function, on an input. The flag says that the bias lies
# along the last axis of the result.
Multiply = Callable[[Function, Product, tf.Tensor, bool], tf.Tensor]


def choose(layer: keras.Layer, precision: Precision, may_be_native: bool) -> str:
    shape, is_dense = tuple(layer.kernel.shape), isinstance(layer, kinds.DENSE)
    is_depthwise = isinstance(layer, kinds.DEPTHWISE)
    if is_dense:  # Any rank that the equation fits gives the same matrix.
        plan = contraction(layer, 2 + len(getattr(layer, "equation", "")))
        if plan is None:
            return FLOAT
    elif (layer.depth_multiplier if is_depthwise else layer.groups) != 1:
        return FLOAT
    fits = all(compiled.is_native(f, 8 if is_depthwise else 16) for f in precision.formats)
    if may_be_native and fits and library.core().multiplies:
        return NATIVE
    if is_depthwise or any(f is None or f.width > 8 for f in precision.formats):
        return FLOAT
    if is_dense and plan is not None:
        return INT8 if choice.int8_matrix(plan.inner, plan.matrix.columns) else FLOAT
    return INT8 if choice.int8_convolution(shape[-2], shape[-1], tuple(layer.strides)) else FLOAT


def contraction(layer: keras.Layer, rank: int) -> einsum.Contraction | None:
    equation = getattr(layer, "equation", "...a,ab->...b")
    return einsum.contraction(equation, rank if "..." in equation else 0, tuple(layer.kernel.shape))


def contract(layer: keras.Layer, x: tf.Tensor, multiply: Multiply, route: str) -> tf.Tensor:
    plan, equation = contraction(layer, x.shape.rank), getattr(layer, "equation", None)

    def function(x: tf.Tensor, w: tf.Tensor) -> tf.Tensor:
        return tf.einsum(equation, x, w) if plan is None else x @ plan.matrix.as_matrix(w)

    if plan is None:
        return multiply(function, FloatProduct(function), x, False)
    matrix = plan.matrix
    fuse = layer.bias is None or plan.is_per_column(tuple(layer.bias.shape))

    def of_rows(rows: tf.Tensor) -> tf.Tensor:
        product: Product = Int8Product(matrix) if route == INT8 else FloatProduct(function)
        if route == NATIVE:
            product = native.NativeProduct(rows.shape[:1] + [matrix.columns], matrix=matrix)
        return multiply(function, product, rows, fuse)

    return plan.apply(of_rows, x)


def convolve(layer: keras.Layer, x: tf.Tensor, multiply: Multiply, route: str) -> tf.Tensor:
    output_shape = list(layer.compute_output_shape(tuple(x.shape)))
    if channels_first := layer.data_format == "channels_first":
        x = keras.ops.moveaxis(x, 1, -1)
        output_shape.append(output_shape.pop(1))
    shape, size = tuple(layer.kernel.shape), tuple(x.shape[1:-1])
    strides, dilation = tuple(layer.strides), tuple(layer.dilation_rate)
    causal, is_depthwise = layer.padding == "causal", isinstance(layer, kinds.DEPTHWISE)
    padding = "valid" if causal else layer.padding
    operation: Any = keras.ops.depthwise_conv if is_depthwise else keras.ops.conv

    def function(x: tf.Tensor, w: tf.Tensor) -> tf.Tensor:
        if isinstance(layer, kinds.TRANSPOSED):
            options = strides, padding, layer.output_padding, "channels_last", dilation
            return keras.ops.conv_transpose(x, w, *options)
        if causal:
            x = tf.pad(x, [[0, 0], [dilation[0] * (shape[0] - 1), 0], [0, 0]])
        return operation(x, w, strides, padding, "channels_last", dilation)

    product: Product = FloatProduct(function)
    if route == NATIVE:
        geometry = native.convolution(strides, dilation, layer.padding, is_depthwise)
        product = native.NativeProduct(tf.TensorShape(output_shape), geometry)
    elif route == INT8 and None not in size:
        product = Int8Product(lowering.Convolution(size, shape, strides, dilation, layer.padding))
    y = multiply(function, product, x, True)
    return keras.ops.moveaxis(y, -1, 1) if channels_first else y
