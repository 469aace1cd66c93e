"""The integer engine: which layers it stores as integers, and how they multiply."""

from typing import TYPE_CHECKING, Any, cast

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.formats.bits import decode
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.precision import Precision
from tf_lowprec.formats.rounding import straight_through
from tf_lowprec.inspection import kinds
from tf_lowprec.kernels import between, products, routes
from tf_lowprec.layers import hooks
from tf_lowprec.layers.call import Call
from tf_lowprec.layers.plan import ITSELF
from tf_lowprec.layers.rules.rule import Rule
from tf_lowprec.layers.rules.weighted import weighted
from tf_lowprec.native import library
from tf_lowprec.storage import Weight

if TYPE_CHECKING:
    from tf_lowprec.layers.site import Site

_MAX_STORED_BITS = 16
_WITH_KERNELS = *kinds.DENSE, keras.layers.Conv1D, keras.layers.Conv2D, keras.layers.Embedding


def _is_reversible(layer: keras.Layer) -> bool:
    """Keras's tied embedding, or before Keras had one, keras-hub's."""
    packages = ("keras.", "keras_hub.")
    classes = (c for c in type(layer).__mro__ if c.__module__.startswith(packages))
    return kinds.is_stock(layer, tuple(c for c in classes if c.__name__ == "ReversibleEmbedding"))


def storage_obstacle(layer: keras.Layer, precision: Precision, tied: bool = False) -> str | None:
    """Why the layer's weights cannot be stored as integers, or `None` if they can."""
    if not (kinds.is_stock(layer, _WITH_KERNELS) or _is_reversible(layer)):
        return f"no integer kernel for {type(layer).__name__}"
    if getattr(layer, "lora_enabled", False):
        return "no integer kernel for LoRA"
    weights = precision.weights
    if not isinstance(weights, DynamicFixedPoint) or (weights.bits > _MAX_STORED_BITS and not tied):
        return f"integer storage needs fixed-point weights of at most {_MAX_STORED_BITS} bits"
    return None


def obstacle_at(site: "Site") -> str | None:
    if site.plan.arithmetic == 1 and _is_reversible(site.layer):
        return "format 1 kept this table in floats"
    return storage_obstacle(site.layer, site.precision, ITSELF in site.plan.tied)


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


def _takes(site: "Site") -> bool:
    """It takes float variables too: a depthwise kernel's, and any with finer exponents. Each
    backward product then rounds the gradient for itself, which the layer's own cannot do."""
    layer, precision = site.layer, site.precision
    if site.stores_integers:
        return True
    is_fine = any(getattr(format, "per", "tensor") != "tensor" for format in precision.formats)
    if kinds.is_stock(layer, kinds.DEPTHWISE):
        return (is_fine or site.plan.engine == "integer") and not product_obstacle(precision)
    is_embedding = isinstance(layer, keras.layers.Embedding)
    return is_fine and not is_embedding and not storage_obstacle(layer, precision)


def route_of(site: "Site", may_be_native: bool = True) -> str | None:
    """What multiplies the layer's mantissas. `None` if it has no such product."""
    layer = site.layer
    if not (layer.built and _takes(site) and hasattr(layer, "kernel")):
        return None
    if product_obstacle(site.precision):
        return None
    return routes.choose(layer, site.precision, may_be_native)


def _product(call: Call) -> Any:
    """The arithmetic of `weighted`, on mantissas. It falls back on that where they cannot serve."""
    site, layer = call.site, call.site.layer
    if getattr(layer, "lora_enabled", False):
        raise ValueError(
            f"LoRA was enabled on {layer.name!r} after its weights became integers. "
            f"Enable it before converting."
        )
    is_patched = hooks.is_patched(layer, kinds.ARITHMETIC)
    is_known = kinds.is_stock(layer, _WITH_KERNELS + kinds.DEPTHWISE)
    if call.mode or is_patched or not is_known or product_obstacle(site.precision):
        return weighted(call)
    x = call.bound().arguments["inputs"]
    kernel = layer.embeddings if isinstance(layer, keras.layers.Embedding) else layer.kernel
    # A loop over time sums the gradient before it is rounded. A shared kernel has its own format.
    is_free = site.owns(kernel) and not call.holds(kernel)
    if not is_free or not isinstance(x, tf.Tensor) or call.in_control_flow():
        return weighted(call)
    _, activations, gradients = formats = cast(
        tuple[DynamicFixedPoint, ...], site.precision.formats
    )
    if isinstance(layer, keras.layers.Embedding):
        return call.gradient(_look_up(x, kernel, gradients))
    two_exponents = call.input_mask(x) is not None and activations.per != "row"
    is_dense, flat = isinstance(layer, kinds.DENSE), all(format.ignores_shape for format in formats)
    if two_exponents or (is_dense and not flat and routes.contraction(layer, x.shape.rank) is None):
        return weighted(call)

    call.watch_activation(x)
    has_bias = layer.bias is not None and (is_dense or layer.use_bias)
    bias = tf.convert_to_tensor(layer.bias) if has_bias else None
    activation = keras.activations.linear if layer.activation is None else layer.activation
    route = routes.choose(layer, site.precision, library.is_wanted())
    # The monitor has to see the gradient between the ReLU and the product.
    relu = activation is keras.activations.relu and site.probe is None
    if relu and route == routes.NATIVE:
        activation, relu = between.relu, False
    bias_is_fused = True

    def multiply(
        function: products.Function, product: products.Product, x: tf.Tensor, fuse: bool
    ) -> tf.Tensor:
        nonlocal bias_is_fused
        bias_is_fused = fuse or bias is None
        settings = products.Settings(
            activations, gradients, relu and bias_is_fused, kernel.trainable, kernel.layout
        )
        flat_bias = tf.reshape(bias, [-1]) if fuse and bias is not None else None
        return products.multiply(function, product, x, kernel.operands(), flat_bias, settings)

    y = (routes.contract if is_dense else routes.convolve)(layer, x, multiply, route)
    if not bias_is_fused:
        # With two roundings of the gradient, the product sees to both.
        once = all(format.per == "tensor" for format in formats)
        return activation((call.gradient if once else call.watch_gradient)(y + bias))
    return y if relu else activation(call.watch_gradient(y))


def _look_up(ids: tf.Tensor, table: Weight, format: DynamicFixedPoint) -> tf.Tensor:
    """Embedding rows, decoded after they are gathered."""

    @_internals.custom_gradient
    def rows(ids: tf.Tensor, _: tf.Tensor, mantissa: tf.Tensor, exponent: tf.Tensor) -> Any:
        def gradients(dy: tf.Tensor) -> list[tf.Tensor | None]:
            total = tf.math.unsorted_segment_sum(dy, ids, mantissa.shape[0])
            rounded = straight_through(
                total, format.for_weight_gradient(), None, None, table.layout
            )
            return [None, rounded, None, None]

        exponents = tf.gather(exponent, ids) if exponent.shape.rank else exponent
        return decode(tf.gather(mantissa, ids), exponents), gradients

    ids = ids if ids.dtype in (tf.int32, tf.int64) else tf.cast(ids, tf.int32)
    return rows(tf.where(ids < 0, ids + table.shape[0], ids), *table.operands())


PRODUCT = Rule(_takes, _product)
