"""Layers that are rounded from outside, or not at all."""

import inspect
from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.formats.precision import FLOAT32
from tf_lowprec.inspection import kinds, tracing, tree
from tf_lowprec.layers import fused, hooks, recognition
from tf_lowprec.layers.call import Call, running
from tf_lowprec.layers.fused.sizes import is_float32
from tf_lowprec.layers.quantizer import LayerQuantizer
from tf_lowprec.layers.rules.rule import Rule


def weighted(call: Call, overrides: type | None = None) -> Any:
    """Rounds any layer's inputs and weights, and the gradient just before its activation."""
    layer = call.layer
    if callable(vars(layer).get("activation")) and not kinds.is_cell(layer):
        overrides = overrides or _FusedActivation
    call.hold(call.quantizer.weights)
    _round_inputs(call)
    return call.output_gradients(call.forward(overrides))


def _normalization(call: Call) -> Any:
    """Rounds the input and output of a normalization that the user has named, not its weights."""
    mask = call.kwargs.get("mask")
    if mask is None:
        mask = call.input_mask(keras.tree.flatten([call.args, call.kwargs])[0])
    _round_inputs(call)
    outputs = keras.tree.map_structure(lambda y: call.activation(y, mask), call.forward())
    return call.output_gradients(outputs)


def _round_inputs(call: Call) -> None:
    """Rounds each float argument once, masks and float-typed ids excepted."""
    id_inputs, args, kwargs = call.quantizer.id_inputs, call.args, call.kwargs
    leaves = keras.tree.flatten([args, kwargs])
    kind = tuple(x.dtype if tf.is_tensor(x) else x is True for x in leaves)
    if kind not in id_inputs:
        id_inputs[kind] = tracing.id_inputs(call.layer, call.own_call, args, kwargs)
    named = dict(zip(inspect.signature(call.own_call).parameters, args, strict=False), **kwargs)
    masks = keras.tree.flatten([value for name, value in named.items() if "mask" in name])
    done = {id(x): x for x in masks + [leaves[i] for i in id_inputs[kind]]}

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
    """Stands in for an activation function, and rounds the gradient of its input."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.own = function

    def __call__(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        call = running()
        x = call.gradient(x)
        is_plain = is_float32(x) and not (args or kwargs or call.mode)
        y = (
            recognition.activate(self.own, x, call.precision)
            if is_plain
            else self.own(x, *args, **kwargs)
        )
        call.activated.append(y)
        return call.activated[-1]

    def __eq__(self, other: object) -> bool:
        return self.own == other

    def __hash__(self) -> int:
        return hash(self.own)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.own, name)


def _is_left_in_float(quantizer: LayerQuantizer) -> bool:
    is_unnamed = quantizer.normalizes and not quantizer.is_named
    is_float = is_unnamed or quantizer.precision == FLOAT32
    return is_float or _internals.is_preprocessing(quantizer.layer)


def _has_nothing_to_round(quantizer: LayerQuantizer) -> bool:
    """Takes a container, whose layers round for themselves, or an unnamed layer without weights."""
    has_weights = any(map(quantizer.owns, _internals.own_weights(quantizer.layer)))
    return not has_weights and (not quantizer.is_named or bool(tree.children(quantizer.layer)))


def _fused(call: Call) -> Any:
    """Lets the backend run a layer without weights that lies inside a converted one."""
    own = hooks.original(call.own_call)
    is_plain = getattr(own, "__self__", None) is call.layer and not call.mode
    return fused.run(own, *call.args, **call.kwargs) if is_plain else call.forward()


FUSED = Rule(lambda q: type(q.layer) in fused.LAYERS and not q.is_named, _fused, rounds=False)
LEFT_IN_FLOAT = Rule(_is_left_in_float, Call.forward, rounds=False)
NAMED_NORMALIZATION = Rule(lambda quantizer: quantizer.normalizes, _normalization)
WITHOUT_WEIGHTS = Rule(_has_nothing_to_round, Call.forward, rounds=False)
ANY_OTHER = Rule(lambda quantizer: True, weighted)
