"""Picks the rule for a layer."""

from typing import Any

import keras

from tf_lowprec import _internals
from tf_lowprec.formats.precision import FLOAT32
from tf_lowprec.layers import attention, integer, kinds, recurrent, rules, tree

# The rules under which a layer rounds something itself, and not only through its sublayers.
ROUNDING = (rules.weighted, rules.normalization, attention.projected, integer.integer)
# With a free length, Keras 3.16's TimeDistributed takes as many steps as there are samples.
ALSO_IN_FLOAT = (recurrent.time_distributed,)


def rule_for(site: Any) -> tuple[rules.Rule, type | None]:
    """The rule for a layer, and a class with the methods that the rule needs overridden."""
    layer = site.layer
    if isinstance(layer, keras.layers.RNN):
        return recurrent.recurrent, recurrent.StepByStep
    if type(layer).call is keras.layers.TimeDistributed.call:
        return recurrent.time_distributed, None
    if site.precision == FLOAT32 or _internals.is_preprocessing(layer):
        return rules.unrounded, None
    if site.normalizes:
        return rules.normalization if site.is_named else rules.unrounded, None
    if kinds.is_projected_attention(layer):
        return attention.projected, attention.ProjectedProducts
    if isinstance(layer, keras.layers.Attention):
        return rules.weighted, attention.ScoredProducts
    has_weights = any(map(site.owns, _internals.own_weights(layer)))
    if not has_weights and (not site.is_named or tree.children(layer)):
        return rules.unrounded, None
    fused = callable(vars(layer).get("activation")) and not kinds.is_cell(layer)
    rule = integer.integer if site.stores_integers or integer.simulates(site) else rules.weighted
    return rule, rules.FusedActivation if fused else None
