"""Checks what a file holds for a lazy optimizer's slot, and takes it in any shape that may be."""

from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend.updates import ACCUMULATOR
from tf_lowprec.weights.variables import weight_of

# The shape of an accumulator that its weight does without. The slot stays, as formats may change.
EMPTY = (0,)


def check(variable: keras.Variable, saved: Any) -> None:
    """Refuses values of another format."""
    # Fixed point's exponents may be those of a weight in another format: one, or one a channel.
    is_other = hasattr(variable, "restore") and () in (saved.shape, variable.shape)
    fits = saved.shape == variable.shape or (is_other and variable.name.endswith("_exponent"))
    # Either of two accumulators may be empty. `accumulator` checks the other.
    may_be_empty = hasattr(variable, "restore") and variable.name.endswith(ACCUMULATOR)
    fits = fits or (may_be_empty and EMPTY in (saved.shape, variable.shape))
    is_cast = variable.name.endswith(_internals.GRADIENT_SUM) and hasattr(variable, "restore")
    if not (fits and (is_cast or tf.as_dtype(saved.dtype) == variable.dtype)):
        raise ValueError(
            f"The saved optimizer holds {variable.name!r} as {saved.dtype.name}, and this "
            f"one as {variable.dtype}, with shapes {saved.shape} and {variable.shape}. Use "
            f"the same `state_bits` and `accumulator_bits`, and `LazyAdam.compact` for "
            f"both or for neither."
        )


def exponent(variable: keras.Variable, saved: Any) -> None:
    """Takes the exponents of a slot."""
    check(variable, saved)
    _internals.hold(variable, saved)


def accumulator(variable: keras.Variable, values: keras.Variable, saved: Any) -> None:
    """Takes what a file holds, also for a weight that could do without."""
    check(values, saved)
    if saved.shape not in (EMPTY, variable.shape):
        raise ValueError(
            f"The saved accumulator of {variable.name!r} has the shape {saved.shape}, and the "
            f"variable {variable.shape}."
        )
    if _internals.hold(values, saved) and (weight := weight_of(variable)) is not None:
        for model in weight.owner.models:  # Their steps were traced for the other shape.
            _internals.forget_traces(model)
