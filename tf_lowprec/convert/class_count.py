"""The class-count rule: how many bits a softmax classifier needs, and which layers those are."""

import numbers
import warnings
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import keras

from tf_lowprec.convert.heads import Head, heads
from tf_lowprec.formats import blocks, outliers
from tf_lowprec.formats.base import Format
from tf_lowprec.formats.fixed_point import MAX_BITS, DynamicFixedPoint
from tf_lowprec.formats.precision import Precision
from tf_lowprec.inspection import kinds, tree
from tf_lowprec.layers.rules import integer
from tf_lowprec.measure import trace

NO_CLASSIFIER = (
    "The class-count rule cannot find the classifier. Name it with "
    "`quantize_model(..., classifier=...)`."
)
WIDE_BITS = 16


def classifier_bits(num_classes: int, alpha: float = 0.5) -> int:
    """Counts the bits that a classifier needs for its softmax gradient to survive rounding.

    Early in training every wrong class has a gradient near `1 / num_classes`, beside -1 for the
    right one. To keep the sum of what rounds away below `alpha`:

        bits > log2(num_classes - 1) + log2(2 / alpha)

    >>> [lp.classifier_bits(n) for n in (10, 58, 65, 1000)]
    [6, 8, 9, 12]

    Args:
        num_classes: The number of the softmax's outputs.
        alpha: How much of a sample's gradient may round away, where its largest value is 1.
    """
    if not isinstance(num_classes, numbers.Integral) or num_classes < 2:
        raise ValueError(
            f"`num_classes` must be an int, at least 2. Received: num_classes={num_classes!r}"
        )
    return int(2 * (int(num_classes) - 1) / Fraction(checked_alpha(alpha))).bit_length()


def checked_alpha(alpha: Any) -> float:
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise ValueError(
            f"`alpha` must lie strictly between 0 and 1; 0.5 is usual. Received: alpha={alpha!r}"
        )
    return float(alpha)


def widened(precision: Precision, classes: int, alpha: float) -> Precision:
    """Returns `precision` if it suits a head with this many classes, or else one that does."""
    # Only the classes of one block share the right class's exponent.
    in_blocks = all(format is None or format.has_blocks for format in precision.formats)
    sharing = min(classes, blocks.SIZE) if in_blocks else classes
    need = classifier_bits(sharing, alpha) if classes > 1 else 0
    formats = list(precision.formats)
    if is_met_by_outliers(precision.gradients, classes, alpha):
        return precision
    if not all(format is None or format.resolves(need) for format in formats):
        if need > MAX_BITS:
            raise ValueError(
                f"{classes} classes need {need} bits at alpha={alpha}, and formats end at "
                f"{MAX_BITS}. Leave the classifier in float32 with `overrides`, or raise `alpha`."
            )
        formats = [format and format.widened(need, max(need, WIDE_BITS)) for format in formats]
    weights, activations, gradients = formats
    return Precision(weights, activations, gradients and gradients.unsaturated(need))


def widen_heads(
    heads: list[Head], precisions: dict[int, Precision], alpha: float, engine: str
) -> set[int]:
    """Applies `widened` to the heads' layers, in `precisions`, which goes by each layer's id.

    Returns the ids of the tied tables that stay integers although they have been widened.
    """
    tied = set()
    for head, layer in [(each, x) for each in heads for x in each.layers]:
        before = precisions[id(layer)]
        precisions[id(layer)] = widened(before, head.classes, alpha)
        is_integer = engine == "integer" and not integer.storage_obstacle(layer, before)
        if head.tied and is_integer and precisions[id(layer)] != before:
            tied.add(id(layer))
    return tied


def is_met_by_outliers(gradients: Format | None, classes: int, alpha: float = 0.5) -> bool:
    """Whether the right class is an outlier of a softmax's gradient, which meets the rule.

    That takes enough classes in each group that shares an exponent. A channel has only one.
    """
    if not isinstance(gradients, DynamicFixedPoint) or not gradients.outliers:
        return False
    if gradients.per == "channel" or classes < outliers.share(gradients.per):
        return False
    bits = min(gradients.bits + outliers.MOST_EXTRA_BITS, MAX_BITS)
    return classifier_bits(classes, alpha) <= bits


def traces(
    model: keras.Model, advice: str, check: Callable[[Any], None] = lambda _: None
) -> list[trace.Trace]:
    """Traces the model. If it has no `call` to trace, as a GAN, traces the models inside it.

    Gives `check` the model's own trace or error. Warns with `advice` where layers are out of reach.
    """
    try:
        traced = trace.trace(model)
    except ValueError as error:
        check(error)
        parts = [child for _, child in tree.children(model)]
        models = [part for part in parts if isinstance(part, keras.Model)]
        others = [part for part in parts if not isinstance(part, keras.Model)]
        if advice and any(kinds.is_dense_like(x) for part in others for x in tree.layers_in(part)):
            warnings.warn(f"{advice} {error}", stacklevel=5)
        return [traced for part in models for traced in traces(part, advice)]
    check(traced)
    return [traced]


def find_heads(model: keras.Model) -> list[Head]:
    return [head for traced in traces(model, NO_CLASSIFIER) for head in heads(traced)]


def named_head(layer: keras.Layer) -> Head:
    """Finds the head that a user means by `layer`: its last Dense-like layer, or its table."""
    inside = tree.layers_in(layer)
    if candidates := [inner for inner in inside if kinds.is_dense_like(inner)]:
        head = candidates[-1]
        kernel = max(head.weights, key=lambda weight: weight.ndim)
        classes = getattr(head, "filters", None) or getattr(head, "units", None) or kernel.shape[-1]
        return Head((head,), classes)
    if tables := [inner for inner in inside if isinstance(inner, keras.layers.Embedding)]:
        table = max(tables, key=lambda table: table.input_dim)
        return Head((table,), table.input_dim, tied=True)
    raise ValueError(
        f"`classifier` names {layer.name!r} ({type(layer).__name__}), which has no kernel. "
        f"Name the Dense or convolutional layer before the softmax, or a tied embedding."
    )
