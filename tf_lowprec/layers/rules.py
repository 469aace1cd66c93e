"""Where each kind of layer is rounded.

A rule takes the `Call`, the layer's own `call` and its arguments, and returns the outputs.
"""

from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec.layers import tracing
from tf_lowprec.layers.call import Call, running

Arguments = tuple[tuple[Any, ...], dict[str, Any]]
Rule = Callable[[Call, Arguments], Any]


def unrounded(call: Call, arguments: Arguments) -> Any:
    """A container, a normalization or a layer without weights. Layers inside see to themselves."""
    return call.site.forward(arguments)


def weighted(call: Call, arguments: Arguments) -> Any:
    """Inputs and weights forward; the gradient at the pre-activation output backward."""
    call.hold(call.site.weights)
    return call.output_gradients(call.site.forward(rounded_inputs(call, arguments)))


def normalization(call: Call, arguments: Arguments) -> Any:
    """Input and output, where the user has named the layer. The parameters stay float32."""
    args, kwargs = arguments
    mask = kwargs.get("mask")
    if mask is None:
        mask = call.input_mask(keras.tree.flatten([args, kwargs])[0])
    outputs = call.site.forward(rounded_inputs(call, arguments))
    return call.output_gradients(
        keras.tree.map_structure(lambda y: call.activation(y, mask), outputs)
    )


def rounded_inputs(call: Call, arguments: Arguments) -> Arguments:
    """The arguments with each float tensor rounded once, masks and float-typed ids excepted."""
    args, kwargs = arguments
    site = call.site
    leaves = keras.tree.flatten([args, kwargs])
    named = [*zip(site.parameters, args, strict=False), *kwargs.items()]
    masks = keras.tree.flatten([value for name, value in named if "mask" in name])
    done = {id(x): x for x in masks + [leaves[i] for i in tracing.index_inputs(site, arguments)]}
    given_mask = dict(named).get("mask")

    def one(x: Any) -> Any:
        if id(x) not in done:
            explicit = x is leaves[0] and isinstance(given_mask, tf.Tensor)
            done[id(x)] = call.activation(x, given_mask if explicit else call.input_mask(x))
        return done[id(x)]

    return keras.tree.map_structure(one, args), keras.tree.map_structure(one, kwargs)


class FusedActivation:
    """Overrides for a layer that ends in `self.activation`: the gradient is rounded before it."""

    @property
    def activation(self) -> Any:
        return _Activation(vars(self)["activation"])


class _Activation:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        call = running()
        y = self._function(call.gradient(x), *args, **kwargs)
        call.activated.append(y)
        return y

    def __eq__(self, other: object) -> bool:
        return self._function == other

    def __hash__(self) -> int:
        return hash(self._function)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)
