"""A layer's three products on the native tiles."""

import dataclasses
from typing import TYPE_CHECKING, Any

import tensorflow as tf

from tf_lowprec.formats import compiled
from tf_lowprec.formats.layout import Layout
from tf_lowprec.kernels.lowering import Matrix
from tf_lowprec.native.library import ops, shaped

if TYPE_CHECKING:
    from tf_lowprec.kernels.products import Backward, Fixed, Settings

_PADDINGS = {"valid": 0, "same": 1, "causal": 2}


@dataclasses.dataclass(frozen=True)
class NativeProduct:
    """`geometry` has the attributes that the three ops share. It fuses no ReLU."""

    output_shape: tf.TensorShape
    geometry: dict[str, int] = dataclasses.field(default_factory=dict)
    matrix: Matrix | None = None

    def __call__(
        self, x: tf.Tensor, w: "Fixed", bias: tf.Tensor | None, settings: "Settings"
    ) -> "tuple[tf.Tensor, Fixed, Backward]":
        shape, layout, format = x.shape, Layout.samples(x.shape.rank), settings.gradients
        rounding: Any = compiled.attributes(settings.activations, layout, shape.rank)
        mantissa, exponent = ops().lowprec_split(x, T=settings.activations.dtype, **rounding)
        exponent = shaped(exponent, [] if settings.activations.per == "tensor" else shape[:1])
        kept = shaped(mantissa, shape), exponent
        kernel = self.matrix.as_matrix(w[0]) if self.matrix else w[0]
        # The exponents of a weight's channels lie in the order of the product's columns.
        weight = kernel, settings.kernel_layout.flat_channels(w[1]) if self.matrix else w[1]
        y = ops().lowprec_output(*kept, *weight, [] if bias is None else bias, **self.geometry)

        def backward(dy: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
            options = {
                "bits": format.bits,
                "per": compiled.PER[format.per],
                "dither": int(format.rounding == "dithered"),
                "with_sums": int(bias is not None),
                "T": format.dtype,
            }
            if settings.rounds_once(w):
                *for_input, db = ops().lowprec_split_gradient(dy, **options)
                for_weight = for_input
            else:
                *both, db = ops().lowprec_split_gradient_twice(dy, exponent, weight[1], **options)
                for_input, for_weight = both[:2], both[2:]
            dx = ops().lowprec_input_gradient(*for_input, *weight, _dims(mantissa), **self.geometry)
            dw = ops().lowprec_weight_gradient(
                *kept,
                *for_weight,
                _dims(kernel),
                bits=0 if self.geometry.get("batched") else format.bits,
                per=compiled.PER[format.for_weight_gradient().per],
                **self.geometry,
            )
            dw = shaped(dw, kernel.shape)
            db = shaped(db, [0] if bias is None else bias.shape)
            return shaped(dx, shape), self.matrix.as_weight(dw) if self.matrix else dw, db

        return shaped(y, self.output_shape), kept, backward


def convolution(
    strides: tuple[int, ...], dilation: tuple[int, ...], padding: str, depthwise: bool
) -> dict[str, int]:
    """The `geometry` of a convolution along one or two axes."""
    geometry = {"padding": _PADDINGS[padding], "depthwise": int(depthwise)}
    for axis, stride, rate in zip("hw", strides, dilation, strict=False):
        geometry |= {f"stride_{axis}": stride, f"dilation_{axis}": rate}
    return geometry


def _dims(x: tf.Tensor) -> Any:
    return x.shape.as_list() if x.shape.is_fully_defined() else tf.shape(x)
