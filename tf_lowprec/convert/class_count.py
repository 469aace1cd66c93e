"""The class-count rule: how many bits a softmax classifier needs."""

import numbers
from fractions import Fraction
from typing import Any

from tf_lowprec.convert.heads import Head
from tf_lowprec.formats import blocks, outliers
from tf_lowprec.formats.base import Format
from tf_lowprec.formats.fixed_point import MAX_BITS, DynamicFixedPoint
from tf_lowprec.formats.precision import WIDE_BITS, Precision
from tf_lowprec.layers import storage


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
        is_integer = engine == "integer" and not storage.obstacle(layer, before)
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
