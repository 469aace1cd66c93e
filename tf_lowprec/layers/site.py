"""Attaches rounding to a layer and to every layer inside it.

No layer is replaced, so whatever the user's code does with a sublayer keeps working. Instead the
layer object's `call` runs through a rule, and its `build` claims the weights that it creates.
"""

import dataclasses
import functools
import inspect
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals, storage
from tf_lowprec.formats import seeds
from tf_lowprec.formats.base import Format
from tf_lowprec.formats.precision import Precision
from tf_lowprec.layers import call as calls
from tf_lowprec.layers import dispatch, integer, layouts, normalization, rules, tree
from tf_lowprec.layers.plan import ITSELF, Plan
from tf_lowprec.layers.twin import twin

_PREFIX = "_lowprec_"
_SITE = _PREFIX + "site"
_SEED = _PREFIX + "seed"
_METHODS = ("call", "build", "save_own_variables", "load_own_variables")


def site_of(layer: keras.Layer) -> "Site | None":
    return vars(layer).get(_SITE)


def sites_in(model: keras.Layer) -> list["Site"]:
    return [site for site in map(site_of, tree.layers_in(model)) if site is not None]


class Site:
    """The rounding of one layer.

    Attributes:
        normalizes: Whether the layer is a normalization, whose parameters stay float32.
        probe: Set by the monitor while it traces its own training step.
    """

    def __init__(self, layer: keras.Layer, plan: Plan) -> None:
        if layer.quantization_mode is not None:
            raise ValueError(
                f"Layer {layer.name!r} is already quantized by Keras ({layer.quantization_mode}). "
                f"Start from the float model."
            )
        self.layer, self.plan, self.precision = layer, plan, plan.precision
        self._claimed: list[storage.Weight] = []
        self.normalizes = False
        self.probe: Any = None
        self.is_widened = False
        self.index_inputs: dict[Any, list[int]] = {}
        self._own_call, self._own_build = layer.call, layer.build
        self._signature = inspect.signature(layer.call)
        self.parameters = list(self._signature.parameters)
        self._settled: Any = None
        self._rule: rules.Rule = rules.unrounded
        self._forward = self._own_call

        # Sums are wide, and a 16-bit float could not hold every grid.
        if layer.dtype_policy.name != "float32" and keras.backend.is_float_dtype(
            layer.compute_dtype
        ):
            layer.dtype_policy = "float32"
        setattr(layer, _SITE, self)
        layer.call = functools.wraps(layer.call)(lambda *a, **k: self._call((a, k)))
        layer.build = functools.wraps(layer.build)(lambda *a, **k: self._build((a, k)))
        self.settle()

    @property
    def weight_format(self) -> Format | None:
        is_float = self.normalizes or _internals.is_preprocessing(self.layer)
        return None if is_float else self.precision.weights

    @property
    def former_weight_format(self) -> Format | None:
        """What format 1 rounded the weights to, if they are floats now."""
        is_new = self.normalizes and not normalization.is_stock(self.layer)
        return self.precision.weights if is_new else None

    @property
    def weights(self) -> list[storage.Weight]:
        """The layer's own weights that are held in a format."""
        return [] if self.weight_format is None else self._claimed

    @property
    def is_named(self) -> bool:
        return ITSELF in self.plan.named or (self.normalizes and self.plan.arithmetic == 1)

    @property
    def is_tied(self) -> bool:
        return ITSELF in self.plan.tied

    @property
    def rounds(self) -> bool:
        """Whether this layer rounds anything itself."""
        return self._rule in dispatch.ROUNDING

    @property
    def stores_integers(self) -> bool:
        return any(isinstance(w, storage.IntegerWeight) for w in self.weights)

    def can_widen(self, precision: Precision) -> bool:
        return not self.stores_integers or precision.weights == self.precision.weights

    def widen(self, precision: Precision) -> None:
        if not self.can_widen(precision):
            raise ValueError(
                f"{self.layer.name!r} stores integers, and cannot change to {precision}."
            )
        self.precision, self.is_widened = precision, True
        self._choose_rule()

    def all_weights(self) -> list[storage.Weight]:
        return [w for site in sites_in(self.layer) for w in site.weights]

    def keep_arithmetic(self, version: int) -> None:
        """Goes back to the rules of the format version that the layer was saved in."""
        self.plan = dataclasses.replace(self.plan, arithmetic=version)
        self._settled = None
        self.settle()

    def current_plan(self) -> Plan:
        """The plan that reproduces the precisions as they are now."""
        found = dict(self.plan.sublayers)
        for key, child in tree.children(self.layer):
            if (site := site_of(child)) is not None:
                if site.precision != self.precision or key in found:
                    found[key] = site.precision
                found.update({f"{key}/{k}": p for k, p in site.current_plan().sublayers.items()})
        return dataclasses.replace(self.plan, precision=self.precision, sublayers=found)

    def added(self, name: str, value: Any) -> bool:
        """Whether this site, and not the user, gave the layer an attribute or variable."""
        ours = [v for key, v in vars(self.layer).items() if key.startswith(_PREFIX)]
        return name in _METHODS or any(value is v for v in ours)

    def bind(self, arguments: rules.Arguments) -> inspect.BoundArguments:
        return self._signature.bind(*arguments[0], **arguments[1])

    def forward(self, arguments: rules.Arguments) -> Any:
        """The layer's own `call`, with the overrides that its rule needs."""
        return self._forward(*arguments[0], **arguments[1])

    def next_seed(self) -> tf.Tensor | None:
        """A new seed for stochastic rounding. `None`, and so nearest, outside training."""
        state = vars(self.layer).get(_SEED)
        if state is None or not _internals.is_training():
            return None
        return state.assign(state + tf.constant([0, 1]))

    def _build(self, arguments: rules.Arguments) -> None:
        self._own_build(*arguments[0], **arguments[1])
        self.settle()

    @tf.autograph.experimental.do_not_convert
    def _call(self, arguments: rules.Arguments) -> Any:
        outer = calls.current()
        if outer is None and not self.plan.always:
            return self._own_call(*arguments[0], **arguments[1])
        self.settle()
        with calls.Call(self) as call:
            in_float = call.inference is not None and not call.inference.round_activations
            if in_float and self._rule not in dispatch.ALSO_IN_FLOAT:
                return self._own_call(*arguments[0], **arguments[1])
            outermost = outer is None or outer.site is None
            if outermost and call.inference is None and not tf.executing_eagerly():
                call.decode_ahead(w for w in self.all_weights() if w.owner is not self)
            return self._rule(call, arguments)

    def settle(self) -> None:
        """Takes in the sublayers and weights that have appeared since the last time."""
        layer = self.layer
        state = layer.built, len(_internals.sublayers(layer)), len(_internals.own_weights(layer))
        if state == self._settled:
            return
        self._settled = state
        for key, child in tree.children(layer):
            if site_of(child) is None and not hasattr(type(child), "_is_quantize_wrapper"):
                Site(child, self.plan.for_child(key))
        recognize = normalization.is_normalization
        self.normalizes = (normalization.is_stock if self.plan.arithmetic == 1 else recognize)(
            layer
        )
        # An export packs what is claimed, and deep models have many small statistics.
        statistics = _internals.own_state(layer) if normalization.is_stock(layer) else []
        if unclaimed := [v for v in _internals.own_weights(layer) + statistics if not self.owns(v)]:
            with _internals.real_variables():
                for variable in unclaimed:
                    self._claim(variable)
        self._choose_rule()
        if getattr(
            layer, "lora_enabled", False
        ):  # Merged into the kernel, it would leave the grid.
            self._save_every_variable()
        stochastic = any(f is not None and f.stochastic for f in self.precision.formats)
        # A normalization has one even if it rounds nothing, so that all its weight files fit.
        seeded = stochastic and (self.rounds or self.normalizes)
        if seeded and layer.built and _SEED not in vars(layer):
            with _internals.real_variables():
                seed = keras.Variable(seeds.initial_state(), trainable=False, name="rounding_seed")
            self._add_state(_SEED, seed)

    def owns(self, variable: keras.Variable) -> bool:
        weight = storage.weight_of(variable)
        return weight is not None and weight.owner is self

    def _claim(self, variable: keras.Variable) -> None:
        weight = storage.weight_of(variable)  # Not `None` if another layer shares it.
        if weight is None:
            dtype = _internals.raw(variable).dtype
            if not dtype.is_floating:
                return
            if dtype != tf.float32:
                raise ValueError(
                    f"Weight {variable.path!r} is {dtype.name}. Build the layer with float32 "
                    f"variables, or use quantize_model, which copies them."
                )
            as_integer = self.plan.engine == "integer" and not self.storage_obstacle()
            kind = storage.IntegerWeight if as_integer else storage.Weight
            weight = kind.claim(variable, self, layouts.of_weight(self.layer, variable))
            self._claimed.append(weight)
            if isinstance(weight, storage.IntegerWeight):
                self._add_state(f"{_PREFIX}exponent_{len(self._claimed)}", weight.exponent)
        if isinstance(variable, storage.IntegerWeight):
            _internals.replace_weight(self.layer, variable, variable.mantissa)

    def storage_obstacle(self) -> str | None:
        return integer.storage_obstacle(self.layer, self.precision, self.is_tied)

    def _add_state(self, name: str, variable: keras.Variable) -> None:
        _internals.add_state(self.layer, name, variable)
        self._save_every_variable()

    def _save_every_variable(self) -> None:
        """Saves as the base class does. Dense and its kin save a fixed list of attributes."""
        layer = self.layer
        if type(layer).save_own_variables.__module__.startswith("keras."):
            layer.save_own_variables = functools.partial(keras.Layer.save_own_variables, layer)
            layer.load_own_variables = functools.partial(keras.Layer.load_own_variables, layer)

    def _choose_rule(self) -> None:
        self._rule, overrides = dispatch.rule_for(self)
        self._forward = self._own_call
        if overrides and getattr(self._own_call, "__self__", None) is self.layer:
            self._forward = functools.partial(self._own_call.__func__, twin(self.layer, overrides))
