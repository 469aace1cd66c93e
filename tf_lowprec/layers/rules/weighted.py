"""Layers whose own code does the multiplying, and layers that round nothing."""

from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.inspection import kinds
from tf_lowprec.layers import hooks
from tf_lowprec.layers.call import Call, running
from tf_lowprec.layers.fusion import fused, recognition, record
from tf_lowprec.layers.fusion.sizes import is_float32
from tf_lowprec.layers.rules import own_products


def weighted(call: Call, overrides: type | None = None) -> Any:
    """Rounds any layer's weights, the other operands of their products, and those gradients."""
    layer = call.layer
    call.hold(call.quantizer.weights)
    if not multiplies_its_input(layer):
        x = keras.tree.flatten([call.args, call.kwargs])[0]
        mask = call.kwargs.get("mask")
        mask = mask if isinstance(mask, tf.Tensor) else call.input_mask(x)
        return call.forward(overrides, own_products.pattern(call, mask))
    if callable(vars(layer).get("activation")):
        overrides = overrides or _FusedActivation
    if not isinstance(layer, keras.layers.Embedding):  # Its ids may arrive as floats.
        _round_inputs(call)
    return call.output_gradients(call.forward(overrides, *own_products.keeping_bits(call)))


def multiplies_its_input(layer: keras.Layer) -> bool:
    """Whether the layer's first argument is known to be the operand, as that of Dense is.

    So is that of a layer without weights, which is here only because the user has named it.
    """
    if not _internals.own_weights(layer) or isinstance(layer, keras.layers.Attention):
        return True
    return kinds.is_known(layer) and not kinds.is_reversible(layer)


def container(call: Call) -> Any:
    """Runs a layer that has no weights itself, and may multiply by those of its sublayers."""
    if record.present() is not None or not recognition.may_hold_patterns(call.layer):
        return call.forward()
    return call.forward(None, own_products.pattern_for_sublayers(call))


def normalization(call: Call) -> Any:
    """Rounds the input and output of a normalization that the user has named, not its weights."""
    mask = call.kwargs.get("mask")
    if mask is None:
        mask = call.input_mask(keras.tree.flatten([call.args, call.kwargs])[0])
    _round_inputs(call)
    outputs = keras.tree.map_structure(lambda y: call.activation(y, mask), call.forward())
    return call.output_gradients(outputs)


def _round_inputs(call: Call) -> None:
    """Rounds each float tensor of the first argument once."""
    bound, mask = call.bound(), call.kwargs.get("mask")
    name, done = next(iter(bound.arguments)), dict[int, Any]()

    def one(x: Any) -> Any:
        if id(x) not in done:
            is_explicit = isinstance(mask, tf.Tensor) and not done
            done[id(x)] = call.activation(x, mask if is_explicit else call.input_mask(x))
        return done[id(x)]

    bound.arguments[name] = keras.tree.map_structure(one, bound.arguments[name])
    call.args, call.kwargs = bound.args, bound.kwargs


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
        x = record.apart(call.gradient, x)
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


def on_backend(call: Call) -> Any:
    """Lets the backend run a layer without weights that lies inside a converted one."""
    own = hooks.original(call.own_call)
    is_plain = getattr(own, "__self__", None) is call.layer and not call.mode
    return fused.run(own, *call.args, **call.kwargs) if is_plain else call.forward()
