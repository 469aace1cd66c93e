"""Refuses a conversion that has broken the model.

The checks trace copies, because tracing runs the user's code, which may change what it runs on.
"""

from collections.abc import Callable

import keras

from tf_lowprec import _internals
from tf_lowprec.convert import trace
from tf_lowprec.convert.copier import ConversionError
from tf_lowprec.inspection import tree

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


def check_rounding(model: keras.Model, convert: Callable[[], keras.Model]) -> None:
    """Tries a conversion of a model that traces in float, if it has other people's layers."""
    if all(type(x).__module__.startswith("keras.") for x in tree.layers_in(model)):
        return
    try:
        trace.trace(convert(), rounding=True)
    except ValueError as error:
        raise ConversionError(
            f"{model.name!r} runs in float, and fails once it is converted. Leave the layer named "
            f"below in float32 with `overrides={{name: None}}`. {error}"
        ) from error
