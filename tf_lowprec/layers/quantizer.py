"""What a converted layer knows of itself: its formats, its weights and its seed."""

import dataclasses
from typing import Any

import keras

from tf_lowprec import _internals
from tf_lowprec.formats.base import Format
from tf_lowprec.formats.precision import Precision
from tf_lowprec.inspection import normalization, tree
from tf_lowprec.layers import hooks
from tf_lowprec.layers.plan import ITSELF, Plan
from tf_lowprec.weights.variables import IntegerWeight, Weight, weight_of

# The attributes under which a layer holds its quantizer and its seed.
QUANTIZER, SEED = hooks.PREFIX + "quantizer", hooks.PREFIX + "seed"


class LayerQuantizer:
    """The state that conversion adds to one layer. `attach.py` creates it and keeps it up to date.

    Attributes:
        normalizes: Whether the layer is a normalization, whose parameters stay float32.
        probe: The monitor's `Probe`, while the monitor traces its own training step.
        id_inputs: Which float arguments hold ids, for each kind of call seen so far.
        claimed: The weights that this layer was the first to claim.
        seen: What the layer consisted of when its parts were last claimed.
    """

    def __init__(self, layer: keras.Layer, plan: Plan) -> None:
        self.layer, self.plan, self.precision = layer, plan, plan.precision
        self.normalizes = self.is_widened = False
        self.probe: Any = None
        self.id_inputs: dict[Any, list[int]] = {}
        self.claimed: list[Weight] = []
        self.seen: Any = None

    @property
    def weight_format(self) -> Format | None:
        """The format of the layer's own weights. `None` if they stay float32."""
        is_float = self.normalizes or _internals.is_preprocessing(self.layer)
        return None if is_float else self.precision.weights

    @property
    def former_weight_format(self) -> Format | None:
        """The format that version 1 rounded the weights to, if they are floats now."""
        is_new = self.normalizes and not normalization.is_stock(self.layer)
        return self.precision.weights if is_new else None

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
        """Whether the user has picked this layer out. Version 1 treated all normalization so."""
        return ITSELF in self.plan.named or (self.normalizes and self.plan.format_version == 1)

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

    def can_widen(self, precision: Precision) -> bool:
        return not self.stores_integers or precision.weights == self.precision.weights

    def widen(self, precision: Precision) -> None:
        """Changes the layer's formats, as the class-count rule asks."""
        if not self.can_widen(precision):
            raise ValueError(
                f"{self.layer.name!r} stores integers, and cannot change to {precision}."
            )
        self.precision, self.is_widened = precision, True

    def current_plan(self) -> Plan:
        """Returns the plan that reproduces the precisions as they are now."""
        found = dict(self.plan.sublayers)
        for key, child in tree.children(self.layer):
            if (inner := quantizer_of(child)) is not None:
                if inner.precision != self.precision or key in found:
                    found[key] = inner.precision
                found.update({f"{key}/{k}": p for k, p in inner.current_plan().sublayers.items()})
        return dataclasses.replace(self.plan, precision=self.precision, sublayers=found)


def quantizer_of(layer: keras.Layer) -> LayerQuantizer | None:
    """Returns the layer's quantizer, or `None` if the layer is not converted."""
    return vars(layer).get(QUANTIZER)


def quantizers_in(model: keras.Layer) -> list[LayerQuantizer]:
    """Lists the quantizers of a layer or model, and of all layers inside it."""
    return list(filter(None, map(quantizer_of, tree.layers_in(model))))
