"""The primitives that both backends provide, and the values that describe their work."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol

from tensorflow import Tensor

from tf_lowprec.backend.scoring import Scoring
from tf_lowprec.backend.side_list import Operand
from tf_lowprec.backend.updates import Updates
from tf_lowprec.formats.base import Encoded, Format
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.layout import Layout

Kind = Literal["matrix", "batched", "convolution", "depthwise", "other"]
Formats = tuple[Format | None, ...]


class Window(NamedTuple):
    """How a kernel or a pooling window moves along each spatial axis, and how far it gets.

    The result of a transposed convolution has `size * stride + extra` positions.
    """

    strides: tuple[int, ...]
    dilation: tuple[int, ...]
    padding: str
    output_size: tuple[int | None, ...]
    extra: tuple[int, ...] = ()


@dataclasses.dataclass(frozen=True)
class Product:
    """A function `y = f(x, w)` that is linear in both arguments.

    Attributes:
        function: `f` on float32 tensors, in stock ops.
        kind: What `f` is: a matrix product, a batch of them, a convolution or a depthwise one with
            channels last, or anything else. A backend may have kernels for some kinds. The `x` of a
            batch may be one matrix, of which each product takes as many rows. A convolution goes in
            groups if `w` has fewer channels than `x`.
        formats: Those of `w`, of `x` and of the gradient of `y`. Empty if all are floats.
        window: That of a convolution.
        is_transposed: Whether the last two axes of `w` are those of `y` and then of `x`. Such a
            convolution is the gradient of a plain one.
    """

    function: Callable[[Tensor, Tensor], Tensor]
    kind: Kind
    formats: Formats
    window: Window | None = None
    is_transposed: bool = False


@dataclasses.dataclass(frozen=True)
class Activation:
    """An elementwise function.

    Attributes:
        function: The function in stock ops.
        kernel: The name of its native kernel in `csrc/nn`.
        kept_bits: How many bits that kernel keeps for each value.
        top: For a function that clips its input from 0 to some value: that value.
        step: For a curved function: the step of the int8 in which its kernel keeps each input.
    """

    function: Callable[[Tensor], Tensor]
    kernel: str
    kept_bits: int
    top: float | None = None
    step: float | None = None


class Backend(Updates, Protocol):
    """The primitives. Both backends give the same results, up to the order of float sums.

    Tensors are float32, and an `Encoded` one has exponents that broadcast against its values. Only
    the fused layers have gradients.
    """

    def round(self, format: Format, x: Tensor, threshold: Any, layout: Layout | None) -> Tensor:
        """Puts `x` on the format's grid, as `Format.round` does."""

    def split(self, format: Format, x: Tensor, layout: Layout) -> Any:
        """Rounds `x` into mantissas and exponents, as `Format.split` does.

        The result is an `Encoded`. For a format with outliers it may be any `Operand`.
        """

    def decode(self, x: Operand) -> Tensor:
        """Turns a result of `split` into floats."""

    def split_gradient(
        self,
        format: DynamicFixedPoint,
        g: Tensor,
        x: Operand,
        w: Encoded,
        with_sums: bool,
        apart: bool = False,
    ) -> tuple[Operand, Operand, Tensor]:
        """Rounds the gradient `g` of `f(x, w)` for the input's product and for the weight's.

        If all exponents are per tensor and `format` has no outliers, one rounding serves both.
        Otherwise each takes in the other operand's exponents, so that none varies along an axis
        that its product sums over:

            for the input:   round_per_row(g * 2**(ew - max(ew)))
            for the weight:  round_per_channel(g * 2**(ex - max(ex)))

        Rows are indices of the first axis, and channels of the last. If `with_sums`, the third
        result is the bias's gradient: each channel's sum of the one rounding, or else of `g`. If
        `apart`, a graph that does not read the rounding for the weight does not compute it.
        """

    def output(self, product: Product, x: Operand, w: Encoded, bias: Tensor | None) -> Tensor:
        """Computes `f(x, w) + bias`. The bias is a vector along the last axis."""

    def input_gradient(self, product: Product, g: Operand, w: Encoded, like: Tensor) -> Tensor:
        """Computes the gradient of `x`, which has the shape of `like`.

        Only the largest exponent of `w` counts, since `split_gradient` has put the others into `g`.
        """

    def weight_gradient(
        self, product: Product, x: Operand, g: Operand, like: Tensor, unrounded: Any = None
    ) -> Tensor:
        """Computes the gradient of `w`, which has the shape of `like`, and does not round it.

        Only the largest exponent of `x` counts, for the same reason. The outliers of `x` keep their
        own exponents and multiply the `unrounded` gradient, since they would magnify the error of
        `g`. It is needed only if the format of `x` has outliers.
        """

    def rounded_weight_gradient(
        self, format: Format, layout: Layout, product: Product, *operands: Any, **options: Any
    ) -> Tensor:
        """Rounds what `weight_gradient` makes of the other arguments.

        A traced result has an `OnGrid` note. If that holds mantissas, `update` reads those, and the
        graph drops the floats unless something else needs them.
        """

    def attend(
        self,
        scoring: Scoring,
        operands: tuple[Operand, Operand, Operand],
        activations: DynamicFixedPoint,
    ) -> Tensor:
        """Computes attention from the queries, keys and values, and rounds its weights.

        All formats of attention have up to 8 bits. They are per row, or per tensor and without
        outliers.
        """

    def attend_gradient(
        self,
        scoring: Scoring,
        operands: tuple[Operand, Operand, Operand],
        g: Operand,
        formats: tuple[DynamicFixedPoint, DynamicFixedPoint],
        with_bias: bool,
    ) -> list[Tensor]:
        """Computes the gradients of the three operands, from that of the result.

        `formats` round the weights, and the gradient of the queries' product with the keys. If
        `with_bias`, a fourth result is the bias's gradient, in the shape of the scores.
        """

    def activate(self, activation: Activation, x: Tensor) -> Tensor:
        """Applies an elementwise function, and keeps little for its gradient."""

    def gate(self, activation: Activation | None, x: Tensor, other: Tensor) -> Tensor:
        """Computes `activation(x) * other` for a curved activation or none, and equal shapes."""

    def dropout(self, x: Tensor, rate: float, seed: Tensor) -> Tensor:
        """Computes what `tf.nn.experimental.stateless_dropout` does."""

    def max_pool(self, x: Tensor, size: tuple[int, ...], window: Window) -> Tensor:
        """Takes the largest value of each window, in images with channels last."""

    def batch_norm(self, x: Tensor, gamma: Tensor, beta: Tensor, epsilon: float) -> list[Tensor]:
        """Normalizes over all axes but the last. Returns the result, the mean and the variance."""

    def layer_norm(
        self, x: Tensor, gamma: Tensor, beta: Tensor, epsilon: float, is_centred: bool
    ) -> Tensor:
        """Normalizes along the last axis. Unless `is_centred`, that is by the root mean square."""

    def rotate(self, x: Tensor, cosines: Tensor, sines: Tensor) -> Tensor:
        """Computes `x * cosines + concat([-b, a]) * sines`, where `x` is `concat([a, b])`.

        All three have four axes, and `a` and `b` are the halves of the last. The tables broadcast
        to `x` along the others, and take no gradient.
        """

    def cross_entropy(self, logits: Tensor, labels: Tensor) -> Tensor:
        """Computes the softmax cross-entropy of each row of a matrix, against a class's index."""

    def softmax_scales(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        """Finds two columns: each row's largest logit, and its sum of `exp(logit - largest)`.

        The second result is the int64 index at which each row first has that logit.
        """

    def cross_entropy_gradient(
        self, logits: Tensor, labels: Tensor, scales: Tensor, dy: Tensor
    ) -> Tensor:
        """Computes the gradient of some classes' logits, from the `softmax_scales` of all.

        The int64 labels count from the first of those classes, and may lie outside them.
        """

    def multiplier(self, kind: Kind, formats: Formats) -> str:
        """Names what runs a product of this kind and these formats, for `summary`."""

    def kept_bits(
        self, kind: Activation | DynamicFixedPoint | Literal["batch_norm", "layer_norm"]
    ) -> int:
        """Bounds the bits that a fused layer or `split` keeps of a value, for `memory_report`."""
