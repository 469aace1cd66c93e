"""`step.update` and `lazy.spread_start` as native ops, for fixed point and for float32."""

from typing import Any

import tensorflow as tf

from tf_lowprec.formats import compiled
from tf_lowprec.formats.base import Encoded
from tf_lowprec.formats.layout import Layout
from tf_lowprec.native import library
from tf_lowprec.optimizers import step
from tf_lowprec.optimizers.step import Recipe, Scalars, State


def attributes(recipe: Recipe, weight: tf.Variable, spreads: bool) -> dict[str, int] | None:
    """Those of the update op, or `None` if it cannot serve.

    If it `spreads`, it starts the accumulator anew on the first step.
    """
    weights: Any = recipe.weights
    state: Any = recipe.state
    found = _of_weights(weights, recipe.accumulator_bits, recipe.layout, weight, places=spreads)
    if not found or not (state is None or (compiled.is_native(state) and state.per == weights.per)):
        return None
    bits = state.bits if state else 0
    return {**found, "rule": recipe.rule.number, "state_bits": bits, "spreads": int(spreads)}


def _of_weights(
    format: Any, accumulator_bits: int, layout: Layout, weight: tf.Variable, places: bool
) -> dict[str, int] | None:
    fits = format is None or (compiled.is_native(format) and format.rounding == "nearest")
    if not fits or weight.dtype not in (tf.float32, getattr(format, "dtype", None)):
        return None
    view = compiled.view(format.per if format else "tensor", layout, weight.shape.rank, places)
    if not view or not library.can_run():
        return None
    return {
        "weight_bits": format.bits if format else 0,
        "accumulator_bits": accumulator_bits,
        **view,
    }


def coefficients(scalars: Scalars, recipe: Recipe, spreads: bool) -> tf.Tensor:
    """The same for all variables that agree in whether they decay, and in `spreads`."""
    settings, rate = step.hyperparameters(scalars, recipe, tf.float32), scalars.learning_rate
    decay = settings.pop("weight_decay", 0.0) * rate
    own = recipe.rule.coefficients(rate, scalars.iteration, **settings)
    is_first = [tf.cast(scalars.iteration == 0, tf.float32)] if spreads else []
    return tf.stack([*own, decay, step.state_threshold(scalars.iteration), *is_first])


def update(
    state: State, gradient: tf.Tensor, coefficients: tf.Tensor, recipe: Recipe, attributes: Any
) -> tf.Tensor:
    """Writes to the variables of `state`, if the result is finite. Returns that."""
    parts = state.weight, state.accumulator or (), *map(state.slots.get, recipe.rule.slots)
    variables = [variable for variable in tf.nest.flatten(parts) if variable is not None]
    ops, attributes = library.ops(), {"lazy": int(state.accumulator is not None), **attributes}
    if library.core().reaches_variables and len({v.device for v in variables}) == 1:
        handles = [variable.handle for variable in variables]
        finite = ops.lowprec_update(gradient, coefficients, handles, **attributes)
    else:
        values = list(map(tf.convert_to_tensor, variables))
        finite, updated = ops.lowprec_update_copies(gradient, coefficients, values, **attributes)
        for variable, value in zip(variables, updated, strict=True):
            variable.assign(library.shaped(value, variable.shape), read_value=False)
    return library.shaped(finite, [])


def spread_start(
    weight: Encoded, *, format: Any, accumulator_bits: int, layout: Layout
) -> Encoded | None:
    """`None` if the op cannot serve."""
    found = _of_weights(format, accumulator_bits, layout, weight.values, places=True)
    if found is None:
        return None
    shape, dtype = weight.values.shape, format.accumulator(accumulator_bits).dtype
    exponent = 0 if weight.exponent is None else weight.exponent
    values, exponents = library.ops().lowprec_spread(weight.values, exponent, T=dtype, **found)
    exponents = tf.reshape(exponents, format.exponent_shape(shape, layout))
    return Encoded(library.shaped(values, shape), exponents)
