"""Layers that are rounded from outside, or not at all."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.formats.precision import FLOAT32
from tf_lowprec.inspection import kinds, tracing, tree
from tf_lowprec.layers.call import Call, running
from tf_lowprec.layers.rules.rule import Rule

if TYPE_CHECKING:
    from tf_lowprec.layers.site import Site


def weighted(call: Call, overrides: type | None = None) -> Any:
    """Inputs and weights forward; the gradient at the pre-activation output backward."""
    layer = call.site.layer
    if callable(vars(layer).get("activation")) and not kinds.is_cell(layer):
        overrides = overrides or _FusedActivation
    call.hold(call.site.weights)
    _round_inputs(call)
    return call.output_gradients(call.forward(overrides))


def _normalization(call: Call) -> Any:
    """Input and output, where the user has named the layer. The parameters stay float32."""
    mask = call.kwargs.get("mask")
    if mask is None:
        mask = call.input_mask(keras.tree.flatten([call.args, call.kwargs])[0])
    _round_inputs(call)
    outputs = keras.tree.map_structure(lambda y: call.activation(y, mask), call.forward())
    return call.output_gradients(outputs)


def _round_inputs(call: Call) -> None:
    """Rounds each float argument once, masks and float-typed ids excepted."""
    site, args, kwargs = call.site, call.args, call.kwargs
    leaves = keras.tree.flatten([args, kwargs])
    kind = tuple(x.dtype if tf.is_tensor(x) else x is True for x in leaves)
    if kind not in site.id_inputs:
        site.id_inputs[kind] = tracing.id_inputs(site.layer, call.own_call, args, kwargs)
    named = dict(zip(inspect.signature(call.own_call).parameters, args, strict=False), **kwargs)
    masks = keras.tree.flatten([value for name, value in named.items() if "mask" in name])
    done = {id(x): x for x in masks + [leaves[i] for i in site.id_inputs[kind]]}

    def one(x: Any) -> Any:
        if id(x) not in done:
            explicit = x is leaves[0] and isinstance(named.get("mask"), tf.Tensor)
            done[id(x)] = call.activation(x, named["mask"] if explicit else call.input_mask(x))
        return done[id(x)]

    call.args, call.kwargs = (keras.tree.map_structure(one, part) for part in (args, kwargs))


class _FusedActivation:
    """Overrides for a layer that ends in `self.activation`: the gradient is rounded before it."""

    @property
    def activation(self) -> Any:
        return _Activation(vars(self)["activation"])

    @activation.setter
    def activation(self, value: Any) -> None:
        vars(self)["activation"] = value.own if isinstance(value, _Activation) else value


class _Activation:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.own = function

    def __call__(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        call = running()
        call.activated.append(self.own(call.gradient(x), *args, **kwargs))
        return call.activated[-1]

    def __eq__(self, other: object) -> bool:
        return self.own == other

    def __hash__(self) -> int:
        return hash(self.own)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.own, name)


def _is_left_in_float(site: "Site") -> bool:
    unnamed = site.normalizes and not site.is_named
    return unnamed or site.precision == FLOAT32 or _internals.is_preprocessing(site.layer)


def _has_nothing_to_round(site: "Site") -> bool:
    """A container, whose layers see to themselves, or a layer without weights that nobody named."""
    has_weights = any(map(site.owns, _internals.own_weights(site.layer)))
    return not has_weights and (not site.is_named or bool(tree.children(site.layer)))


LEFT_IN_FLOAT = Rule(_is_left_in_float, Call.forward, rounds=False)
NAMED_NORMALIZATION = Rule(lambda site: site.normalizes, _normalization)
WITHOUT_WEIGHTS = Rule(_has_nothing_to_round, Call.forward, rounds=False)
ANY_OTHER = Rule(lambda site: True, weighted)
