"""Where each kind of layer is rounded. A new kind is a file here, and a line in the table."""

from tf_lowprec.layers.quantizer import LayerQuantizer
from tf_lowprec.layers.rules import (
    attention,
    batch_norm,
    blocked,
    integer,
    recurrent,
    reversible,
    weighted,
)
from tf_lowprec.layers.rules.rule import Rule

RULES = (
    recurrent.RNN,
    recurrent.TIME_DISTRIBUTED,
    batch_norm.BATCH_NORMALIZATION,
    weighted.FUSED,
    weighted.LEFT_IN_FLOAT,
    weighted.NAMED_NORMALIZATION,
    attention.PROJECTED,
    attention.SCORED,
    weighted.WITHOUT_WEIGHTS,
    blocked.PRODUCT,
    reversible.EMBEDDING,
    integer.PRODUCT,
    weighted.ANY_OTHER,
)


def rule_for(quantizer: LayerQuantizer) -> Rule:
    """Finds the first rule that takes the layer. Each call asks anew, so settings may change."""
    return next(rule for rule in RULES if rule.takes(quantizer))


def rounds(quantizer: LayerQuantizer | None) -> bool:
    """Whether a layer is converted, and rounds anything itself."""
    return quantizer is not None and rule_for(quantizer).rounds
