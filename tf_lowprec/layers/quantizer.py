"""What a converted layer knows of itself: its formats, its weights and its seed."""

import dataclasses
import weakref
from collections.abc import Callable
from typing import Any

import keras

from tf_lowprec import _internals
from tf_lowprec.formats.base import Format
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.precision import Precision
from tf_lowprec.inspection import tree
from tf_lowprec.layers import hooks
from tf_lowprec.layers.plan import ITSELF, Plan
from tf_lowprec.weights.integer import IntegerWeight
from tf_lowprec.weights.variables import Weight, weight_of

# The attributes under which a layer holds its quantizer and its seed.
QUANTIZER, SEED = hooks.PREFIX + "quantizer", hooks.PREFIX + "seed"
FOR_CLASSES = "widened: the class-count rule asks for more bits"


class LayerQuantizer:
    """The state that conversion adds to one layer. `attach.py` creates it and keeps it up to date.

    Attributes:
        normalizes: Whether the layer is a normalization, whose parameters stay float32.
        probe: The monitor's `Probe`, while the monitor traces its own training step.
        reason: Why the layer has other formats than its recipe's, if it has.
        models: The converted models whose traced steps have this layer's formats built in.
        on_restore: Is given an integer weight, and what a checkpoint holds for its `load`.
        claimed: The weights that this layer was the first to claim.
        seen: What the layer consisted of when its parts were last claimed.
        saves_floats: Whether the next save belongs to a config of the float layer. See `parts.py`.
        has_read_record: Whether the last weights file that it read had a record of its formats.
    """

    on_restore: Callable[..., None]

    def __init__(self, layer: keras.Layer, plan: Plan) -> None:
        self.layer, self.plan, self.precision = layer, plan, plan.precision
        self.normalizes, self.reason = False, plan.reasons.get(ITSELF, "")
        self.probe: Any = None
        self.models: weakref.WeakSet[keras.Model] = weakref.WeakSet()
        self.claimed: list[Weight] = []
        self.seen: Any = None
        self.saves_floats = self.has_read_record = False

    @property
    def weight_format(self) -> Format | None:
        """The format of the layer's own weights. `None` if they stay float32."""
        is_float = self.normalizes or _internals.is_preprocessing(self.layer)
        return None if is_float else self.precision.weights

    @property
    def weights(self) -> list[Weight]:
        """The layer's own weights that are held in a format."""
        return [] if self.weight_format is None else self.claimed

    @property
    def seed(self) -> keras.Variable | None:
        """The state of the layer's stochastic rounding, if it has any."""
        return vars(self.layer).get(SEED)

    @property
    def is_named(self) -> bool:
        """Whether the user has picked this layer out."""
        return ITSELF in self.plan.named

    @property
    def is_adaptive(self) -> bool:
        """Whether the layer runs on the default recipe, and so may be given other formats."""
        return ITSELF in self.plan.adaptive

    @property
    def stores_integers(self) -> bool:
        return any(isinstance(w, IntegerWeight) for w in self.weights)

    def all_weights(self) -> list[Weight]:
        """Lists the `weights` of this layer and of all layers inside it."""
        return [w for inner in quantizers_in(self.layer) for w in inner.weights]

    def owns(self, variable: keras.Variable) -> bool:
        """Whether the variable has this layer's format, and not that of a layer that shares it."""
        return getattr(weight_of(variable), "owner", None) is self

    def added(self, value: Any) -> bool:
        """Whether conversion, and not the user, gave the layer this attribute or variable."""
        return any(value is v for v in hooks.added_by_conversion(self.layer))

    def can_store(self, format: Format | None) -> bool:
        """Whether the layer's variables can take weights of this format."""
        return not self.stores_integers or isinstance(format, DynamicFixedPoint)

    def reformat(self, precision: Precision, reason: str = "") -> None:
        """Changes the layer's formats in place. Its weights are rounded anew, from their floats."""
        before, self.reason = self.precision, reason
        weights = self.weights if precision.weights != before.weights else []
        with _internals.real_variables():
            floats = [weight.unrounded() for weight in weights]
            self.precision = precision
            for weight, value in zip(weights, floats, strict=True):
                weight.restart(value, with_remainder=self.plan.is_measured)
        for model in self.models if precision != before else ():
            _internals.forget_traces(model)

    def current_plan(self) -> Plan:
        """Returns the plan that reproduces the precisions as they are now."""
        found = dict(self.plan.sublayers)
        reasons = {ITSELF: self.reason} if self.reason else {}
        for key, child in tree.children(self.layer):
            if (inner := quantizer_of(child)) is not None:
                if inner.precision != self.precision or key in found:
                    found[key] = inner.precision
                plan = inner.current_plan()
                found |= {f"{key}/{k}": p for k, p in plan.sublayers.items()}
                reasons |= {f"{key}/{k}".removesuffix("/"): r for k, r in plan.reasons.items()}
        changes: Any = {"precision": self.precision, "sublayers": found, "reasons": reasons}
        return dataclasses.replace(self.plan, **changes)


def quantizer_of(layer: keras.Layer) -> LayerQuantizer | None:
    """Returns the layer's quantizer, or `None` if the layer is not converted."""
    return vars(layer).get(QUANTIZER)


def quantizers_in(model: keras.Layer) -> list[LayerQuantizer]:
    """Lists the quantizers of a layer or model, and of all layers inside it."""
    return list(filter(None, map(quantizer_of, tree.layers_in(model))))
