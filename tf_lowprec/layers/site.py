"""The rounding of one layer, and of every layer inside it.

No layer is replaced, so whatever the user's code does with a sublayer keeps working. The layer's
`call` runs through a rule, and its `build` claims the weights that it creates.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import keras
import tensorflow as tf

from tf_lowprec import _internals, reading, storage
from tf_lowprec.formats import fusion, seeds
from tf_lowprec.formats.base import Format
from tf_lowprec.formats.precision import Precision
from tf_lowprec.inspection import layouts, normalization, tree
from tf_lowprec.layers import hooks, remat, rules, saving, weight_lists
from tf_lowprec.layers.call import Call
from tf_lowprec.layers.plan import ITSELF, Plan
from tf_lowprec.layers.rules import integer

if TYPE_CHECKING:
    from tf_lowprec.diagnostics.probe import Probe

_SITE, _SEED = hooks.PREFIX + "site", hooks.PREFIX + "seed"


def site_of(layer: keras.Layer) -> "Site | None":
    return vars(layer).get(_SITE)


def sites_in(model: keras.Layer) -> list["Site"]:
    return [site for site in map(site_of, tree.layers_in(model)) if site is not None]


class Site:
    """What a converted layer knows of itself.

    Attributes:
        normalizes: Whether the layer is a normalization, whose parameters stay float32.
        probe: Set by the monitor while it traces its own training step.
        id_inputs: Which float arguments hold ids, for each kind of call seen so far.
    """

    def __init__(self, layer: keras.Layer, plan: Plan) -> None:
        if layer.quantization_mode is not None:
            raise ValueError(
                f"Layer {layer.name!r} is already quantized by Keras ({layer.quantization_mode}). "
                f"Start from the float model."
            )
        self.layer: keras.Layer = layer
        self.normalizes: bool = False
        self.plan, self.precision, self.is_widened = plan, plan.precision, False
        self.probe: Probe | None = None
        self.id_inputs: dict[Any, list[int]] = {}
        self._claimed: list[storage.Weight] = []
        self._seen: Any = None
        if self._computes_in_other_floats():  # Sums are wide, and 16 bits cannot hold every grid.
            layer.dtype_policy = "float32"
        setattr(layer, _SITE, self)
        for name, hook in [
            ("call", Site._call),
            ("build", Site._build),
            ("rematerialized_call", remat.rematerialized),
            ("save_own_variables", saving.save),
            ("load_own_variables", saving.load),
        ]:
            hooks.replace(layer, name, functools.partial(hook, self))
        weight_lists.hook(layer)
        self.claim_new_parts()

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
    def seed(self) -> keras.Variable | None:
        """The state of its stochastic rounding."""
        return vars(self.layer).get(_SEED)

    @property
    def is_named(self) -> bool:
        return ITSELF in self.plan.named or (self.normalizes and self.plan.arithmetic == 1)

    @property
    def rounds(self) -> bool:
        """Whether this layer rounds anything itself."""
        return rules.rule_for(self).rounds

    @property
    def stores_integers(self) -> bool:
        return any(isinstance(w, storage.IntegerWeight) for w in self.weights)

    def sites(self) -> list["Site"]:
        return sites_in(self.layer)

    def all_weights(self) -> list[storage.Weight]:
        return [w for site in self.sites() for w in site.weights]

    def owns(self, variable: keras.Variable) -> bool:
        weight = storage.weight_of(variable)
        return weight is not None and weight.owner is self

    def added(self, value: Any) -> bool:
        """Whether this site, and not the user, gave the layer an attribute or variable."""
        return any(value is v for v in hooks.added_by_conversion(self.layer))

    def can_widen(self, precision: Precision) -> bool:
        return not self.stores_integers or precision.weights == self.precision.weights

    def widen(self, precision: Precision) -> None:
        if not self.can_widen(precision):
            raise ValueError(
                f"{self.layer.name!r} stores integers, and cannot change to {precision}."
            )
        self.precision, self.is_widened = precision, True

    def keep_arithmetic(self, version: int) -> None:
        """Goes back to the rules of the format version that the layer was saved in."""
        self.plan, self._seen = dataclasses.replace(self.plan, arithmetic=version), None
        self.claim_new_parts()

    def current_plan(self) -> Plan:
        """The plan that reproduces the precisions as they are now."""
        found = dict(self.plan.sublayers)
        for key, child in tree.children(self.layer):
            if (site := site_of(child)) is not None:
                if site.precision != self.precision or key in found:
                    found[key] = site.precision
                found.update({f"{key}/{k}": p for k, p in site.current_plan().sublayers.items()})
        return dataclasses.replace(self.plan, precision=self.precision, sublayers=found)

    def _build(self, build: Callable[..., None], /, *args: Any, **kwargs: Any) -> None:
        build(*args, **kwargs)
        self.claim_new_parts()

    @tf.autograph.experimental.do_not_convert
    def _call(self, own_call: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        if self._computes_in_other_floats():
            raise ValueError(
                f"Layer {self.layer.name!r} is quantized and computes in float32, but now has "
                f"the policy {self.layer.dtype_policy.name!r}. Set its `dtype_policy` to 'float32'."
            )
        self.claim_new_parts()
        scope = reading.active()
        mode = scope.mode if scope is not None else reading.FLOAT if self.plan.by_hand else None
        if mode is not None and args:
            args = mode.inputs(self.layer, args[0]), *args[1:]
        with (
            fusion.guarding_exports() if mode is None else contextlib.nullcontext(),
            Call(self, own_call, args, kwargs, mode) as call,
        ):
            rule = rules.rule_for(self)
            if mode is None or mode.rounds_activations or rule.also_in_float:
                return rule.run(call)
            return call.forward()

    def _computes_in_other_floats(self) -> bool:
        dtypes = {self.layer.compute_dtype, self.layer.variable_dtype}
        return dtypes != {"float32"} and all(map(keras.backend.is_float_dtype, dtypes))

    def claim_new_parts(self) -> None:
        """Takes in the sublayers and weights that have appeared since the last time."""
        layer = self.layer
        state = layer.built, len(_internals.sublayers(layer)), len(_internals.own_weights(layer))
        if state == self._seen:
            return
        self._seen = state
        for key, child in tree.children(layer):
            if site_of(child) is None and not isinstance(child, _internals.StandsForLayer):
                Site(child, self.plan.for_child(key))
        is_stock = normalization.is_stock(layer)
        self.normalizes = is_stock or (
            self.plan.arithmetic > 1 and normalization.is_normalization(layer)
        )
        # An export packs what is claimed, and deep models have many small statistics.
        statistics = _internals.own_state(layer) if is_stock else []
        if unclaimed := [v for v in _internals.own_weights(layer) + statistics if not self.owns(v)]:
            with _internals.real_variables():
                for variable in unclaimed:
                    self._claim(variable)
        stochastic = any(f is not None and f.stochastic for f in self.precision.formats)
        # A normalization has one even if it rounds nothing, so that all its weight files fit.
        if stochastic and (self.rounds or self.normalizes) and layer.built and self.seed is None:
            with _internals.real_variables():
                seed = keras.Variable(seeds.initial_state(), trainable=False, name="rounding_seed")
            _internals.add_state(layer, _SEED, seed)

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
            as_integer = self.plan.engine == "integer" and not integer.obstacle_at(self)
            kind = storage.IntegerWeight if as_integer else storage.Weight
            weight = kind.claim(variable, self, layouts.of_weight(self.layer, variable))
            self._claimed.append(weight)
            if isinstance(weight, storage.IntegerWeight):
                name = f"{hooks.PREFIX}exponent_{len(self._claimed)}"
                _internals.add_state(self.layer, name, weight.exponent)
        if isinstance(variable, storage.IntegerWeight):
            _internals.replace_weight(self.layer, variable, variable.mantissa)
