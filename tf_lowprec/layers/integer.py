"""The integer engine: which layers it stores as integers, and how they multiply."""

from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec.formats.bits import decode
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.precision import Precision
from tf_lowprec.formats.rounding import on_grid
from tf_lowprec.kernels import choice, einsum, lowering, products
from tf_lowprec.layers import rules
from tf_lowprec.layers.call import Call
from tf_lowprec.storage import Weight

_MAX_STORED_BITS = 16
_LAYERS = (
    keras.layers.Dense,
    keras.layers.EinsumDense,
    keras.layers.Conv1D,
    keras.layers.Conv2D,
    keras.layers.Embedding,
)
# A subclass that overrides one of these computes something that the kernels do not know.
_ARITHMETIC = ("call", "convolution_op", "kernel", "embeddings")

# Runs a product on an input. The flag says that the bias lies along the last axis of the result.
_Multiply = Callable[[products.Product, tf.Tensor, bool], tf.Tensor]


def storage_obstacle(layer: keras.Layer, precision: Precision, tied: bool = False) -> str | None:
    """Why the layer's weights cannot be stored as integers, or `None` if they can."""
    stock = next((cls for cls in _LAYERS if isinstance(layer, cls)), None)
    if stock is None or any(
        getattr(type(layer), name, None) is not getattr(stock, name, None) for name in _ARITHMETIC
    ):
        return f"no integer kernel for {type(layer).__name__}"
    if getattr(layer, "lora_enabled", False):
        return "no integer kernel for LoRA"
    weights = precision.weights
    if not isinstance(weights, DynamicFixedPoint) or (weights.bits > _MAX_STORED_BITS and not tied):
        return f"integer storage needs fixed-point weights of at most {_MAX_STORED_BITS} bits"
    return None


def product_obstacle(precision: Precision) -> str | None:
    """Why integer weights are decoded and multiplied as the simulated engine does."""
    weights, activations, gradients = precision.formats
    if not (
        isinstance(weights, DynamicFixedPoint)
        and isinstance(activations, DynamicFixedPoint)
        and isinstance(gradients, DynamicFixedPoint)
        and not (activations.stochastic or gradients.stochastic)
    ):
        return "integer products need fixed-point activations and gradients that are not stochastic"
    if weights.per == "row" or activations.per == "channel":
        return "integer products need exponents that do not vary along the summed axis"
    return None


def simulates(site: Any) -> bool:
    """Whether a layer with float variables takes this rule too.

    With finer exponents each backward product rounds the gradient for itself, which the layer's own
    product cannot do.
    """
    if storage_obstacle(site.layer, site.precision) or product_obstacle(site.precision):
        return False
    is_embedding = isinstance(site.layer, keras.layers.Embedding)
    return not is_embedding and any(format.per != "tensor" for format in site.precision.formats)


def integer(call: Call, arguments: rules.Arguments) -> Any:
    """The arithmetic of `rules.weighted`, on mantissas."""
    site, layer = call.site, call.site.layer
    if layer.lora_enabled and site.stores_integers:
        raise ValueError(
            f"LoRA was enabled on {layer.name!r} after its weights became integers. "
            f"Enable it before converting."
        )
    x = site.bind(arguments).arguments["inputs"]
    is_embedding = isinstance(layer, keras.layers.Embedding)
    if (
        call.inference is not None
        or layer.lora_enabled
        or product_obstacle(site.precision)
        or not isinstance(x, tf.Tensor)
        or call.in_control_flow()
    ):
        return rules.weighted(call, arguments)
    kernel = layer.embeddings if is_embedding else layer.kernel
    # A loop over time sums the gradient before it is rounded. A shared kernel has its own format.
    if call.holds(kernel) or kernel.owner is not site:
        return rules.weighted(call, arguments)
    if is_embedding:
        return call.gradient(_look_up(x, kernel, site.precision.gradients))
    two_exponents = call.input_mask(x) is not None and site.precision.activations.per != "row"
    is_dense = isinstance(layer, keras.layers.Dense | keras.layers.EinsumDense)
    flat = all(format.ignores_shape for format in site.precision.formats)
    if two_exponents or (is_dense and not flat and _contraction(layer, x) is None):
        return rules.weighted(call, arguments)

    call.watch_activation(x)
    bias = None if layer.bias is None else call.read(layer.bias)
    # The monitor has to see the gradient between the ReLU and the product.
    relu = layer.activation is keras.activations.relu and site.probe is None
    bias_is_fused = True

    def multiply(product: products.Product, x: tf.Tensor, fuse: bool) -> tf.Tensor:
        nonlocal bias_is_fused
        bias_is_fused = fuse or bias is None
        settings = products.Settings(
            site.precision.activations,
            site.precision.gradients,
            relu and bias_is_fused,
            kernel.trainable,
            kernel.layout,
        )
        flat_bias = tf.reshape(bias, [-1]) if fuse and bias is not None else None
        return products.differentiable(product, x, kernel.operands(), flat_bias, settings)

    int8 = all(format.bits <= 8 for format in site.precision.formats)
    y = (_contract if is_dense else _convolve)(layer, x, multiply, int8)
    if not bias_is_fused:
        # With two roundings of the gradient, the product sees to both.
        once = all(format.per == "tensor" for format in site.precision.formats)
        return layer.activation((call.gradient if once else call.watch_gradient)(y + bias))
    return y if relu else layer.activation(call.watch_gradient(y))


def _contraction(layer: keras.Layer, x: tf.Tensor) -> einsum.Contraction | None:
    equation = getattr(layer, "equation", "...a,ab->...b")
    return einsum.contraction(equation, x.shape.rank, tuple(layer.kernel.shape))


def _contract(layer: keras.Layer, x: tf.Tensor, multiply: _Multiply, int8: bool) -> tf.Tensor:
    plan = _contraction(layer, x)
    if plan is None:
        equation = layer.equation
        return multiply(products.FloatProduct(lambda x, w: tf.einsum(equation, x, w)), x, False)
    product: products.Product = products.FloatProduct(lambda x, w: x @ plan.matrix.as_matrix(w))
    if int8 and choice.int8_matrix(plan.inner, plan.matrix.columns):
        product = products.Int8Product(plan.matrix)
    fuse = layer.bias is None or plan.is_per_column(tuple(layer.bias.shape))
    return plan.apply(lambda rows: multiply(product, rows, fuse), x)


def _convolve(layer: keras.Layer, x: tf.Tensor, multiply: _Multiply, int8: bool) -> tf.Tensor:
    channels_first = layer.data_format == "channels_first"
    x = keras.ops.moveaxis(x, 1, -1) if channels_first else x
    shape, size = tuple(layer.kernel.shape), tuple(x.shape[1:-1])
    strides, dilation = tuple(layer.strides), tuple(layer.dilation_rate)

    def convolve(x: tf.Tensor, w: tf.Tensor) -> tf.Tensor:
        padding = layer.padding
        if padding == "causal":
            x, padding = tf.pad(x, [[0, 0], [dilation[0] * (shape[0] - 1), 0], [0, 0]]), "valid"
        return keras.ops.conv(x, w, strides, padding, "channels_last", dilation)

    product: products.Product = products.FloatProduct(convolve)
    plain = layer.groups == 1 and None not in size
    if int8 and plain and choice.int8_convolution(shape[-2], shape[-1], strides):
        product = products.Int8Product(
            lowering.Convolution(size, shape, strides, dilation, layer.padding)
        )
    y = multiply(product, x, True)
    return keras.ops.moveaxis(y, -1, 1) if channels_first else y


def _look_up(ids: tf.Tensor, table: Weight, format: DynamicFixedPoint) -> tf.Tensor:
    """Embedding rows, decoded after they are gathered."""

    @tf.custom_gradient
    def rows(ids: tf.Tensor, _: tf.Tensor, mantissa: tf.Tensor, exponent: tf.Tensor) -> Any:
        def gradients(dy: tf.Tensor) -> list[tf.Tensor | None]:
            total = tf.math.unsorted_segment_sum(dy, ids, mantissa.shape[0])
            return [
                None,
                on_grid(total, format.for_weight_gradient(), layout=table.layout),
                None,
                None,
            ]

        exponents = tf.gather(exponent, ids) if exponent.shape.rank else exponent
        return decode(tf.gather(mantissa, ids), exponents), gradients

    ids = ids if ids.dtype in (tf.int32, tf.int64) else tf.cast(ids, tf.int32)
    return rows(tf.where(ids < 0, ids + table.shape[0], ids), *table.operands())
