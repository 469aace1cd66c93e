"""Where each kind of layer is rounded. A new kind is a file here, and a line in the table."""

from typing import TYPE_CHECKING

from tf_lowprec.layers.rules import attention, between, blocked, integer, recurrent, weighted
from tf_lowprec.layers.rules.rule import Rule

if TYPE_CHECKING:
    from tf_lowprec.layers.site import Site

RULES = (
    recurrent.RNN,
    recurrent.TIME_DISTRIBUTED,
    between.BATCH_NORMALIZATION,
    between.WEIGHTLESS,
    weighted.LEFT_IN_FLOAT,
    weighted.NAMED_NORMALIZATION,
    attention.PROJECTED,
    attention.SCORED,
    weighted.WITHOUT_WEIGHTS,
    blocked.PRODUCT,
    integer.PRODUCT,
    weighted.ANY_OTHER,
)


def rule_for(site: "Site") -> Rule:
    """The first that takes the layer. It is asked on every call, so settings may change."""
    return next(rule for rule in RULES if rule.takes(site))
