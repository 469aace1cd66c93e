"""Refuses a conversion that has broken the model.

The checks trace copies, because tracing runs the user's code, which may change what it runs on.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.convert.copier import ConversionError
from tf_lowprec.inspection import kinds, tree
from tf_lowprec.layers import hooks
from tf_lowprec.layers.quantizer import quantizer_of
from tf_lowprec.measure import trace

_BY_HAND = "Wrapping layers in `QuantizeWrapper` as you build the model needs no copy."


def check_copy(model: keras.Model, traced: trace.Trace | Exception) -> None:
    """`traced` is the trace of a float copy, or the error that it gave."""
    if isinstance(traced, Exception):
        try:
            trace.trace(model)
        except ValueError:
            return  # It runs only eagerly, or has no `call`.
        raise ConversionError(
            f"A copy of {model.name!r} fails where the model runs. {_BY_HAND} {traced}"
        ) from traced
    read = {id(x) for x in _internals.captured(traced.graph).values()}
    kept = [v.path for v in model.weights if any(id(h) in read for h in _internals.handles(v))]
    if kept:
        raise ConversionError(
            f"A copy of {model.name!r} would go on reading {', '.join(kept)} from the original, "
            f"through a global or an object that cannot be copied. Keep the layer or variable in "
            f"an attribute of the layer that uses it. {_BY_HAND}"
        )


def check_rounding(model: keras.Model, converted: keras.Model) -> None:
    """Tries a conversion of a model that traces in float, if it has other people's layers."""
    if all(map(kinds.is_from_keras, tree.layers_in(model))):
        return
    # A transformer has many equal blocks, and to trace one of them is enough.
    with contextlib.suppress(ValueError), _without_repeats(converted):
        trace.trace(converted, rounding=True)
        return
    try:
        trace.trace(converted, rounding=True)
    except ValueError as error:
        raise ConversionError(
            f"{model.name!r} runs in float, and fails once it is converted. Leave the layer named "
            f"below in float32 with `overrides={{name: None}}`. {error}"
        ) from error


def _without_repeats(model: keras.Model) -> contextlib.AbstractContextManager[None]:
    """Makes a layer return the results of an earlier one, if both they and their calls look alike.

    Other settings may give the two different shapes, so an error in this block proves nothing.
    """
    results: dict[Any, Any] = {}

    def once(layer: keras.Layer, own: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        parts = [
            (type(x), [(w.shape, w.dtype) for w in _internals.own_weights(x)], _formats_of(x))
            for x in tree.layers_in(layer)
        ]
        given = keras.tree.map_structure(
            lambda x: (x.shape, x.dtype) if tf.is_tensor(x) else x, (args, kwargs)
        )
        key = tf.compat.v1.get_default_graph(), repr((parts, given))
        if key not in results:
            results[key] = own(*args, **kwargs)
        return results[key]

    return hooks.around_calls(filter(tree.children, tree.layers_in(model)), once)


def _formats_of(layer: keras.Layer) -> Any:
    return getattr(quantizer_of(layer), "precision", None)
