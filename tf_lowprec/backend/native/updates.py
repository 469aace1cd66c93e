"""Runs the lazy update and the accumulator's start as native ops, for fixed point and float32."""

import dataclasses
from typing import Any

import numpy as np
import tensorflow as tf

from tf_lowprec.backend import notes, portable
from tf_lowprec.backend.native import library, rounding
from tf_lowprec.backend.native.library import ops, shaped
from tf_lowprec.backend.sparse import Rows
from tf_lowprec.backend.updates import Gradient, State, Update
from tf_lowprec.formats.base import Encoded


def spread(update: Update, weight: Encoded) -> Encoded:
    format, (values, exponent) = update.weights, weight
    order, layout = update.layout.in_usual_order(values.shape.rank)
    usual = dataclasses.replace(update, layout=layout)
    if not (format and (found := _of_weights(usual, values, has_pattern=True))):
        return portable.spread(update, weight)
    if order != sorted(order):
        return _transposed(spread(usual, _transposed(weight, order)), np.argsort(order))
    dtype = format.accumulator(update.accumulator_bits).dtype
    parts = ops().lowprec_spread(values, 0 if exponent is None else exponent, T=dtype, **found)
    return rounding.encoded(parts, values.shape, format.exponent_shape(values.shape, update.layout))


def _transposed(x: Encoded, order: Any) -> Encoded:
    return Encoded(*(p if p is None or not p.shape.rank else tf.transpose(p, order) for p in x))


def update(
    update: Update, state: State, g: Gradient, coefficients: tf.Tensor, seed: Any, starts: bool
) -> tf.Tensor:
    if starts and not _of_weights(update, state.weight.values, has_pattern=True):
        # The op cannot follow the start's pattern along these axes, but may still do the update.
        portable.spread_on_first_step(spread, update, state, coefficients)
        starts = False
    found: Any = update.kernel and _of_weights(update, state.weight.values, has_pattern=starts)
    parts = state.weight, state.accumulator, *state.slots.values()
    variables = [variable for variable in tf.nest.flatten(parts) if variable is not None]
    in_place = library.core().reaches_variables and len({v.device for v in variables}) == 1
    # To find the exponent that rows of floats share, the op would have to read the whole table.
    lacks_exponents = update.only_rows and update.weights and state.weight.exponent is None
    state_bits = _state_bits(update) if found else None
    takes_rows = found and in_place and not lacks_exponents and "cycle_from" not in found
    if state_bits is None or (isinstance(g, Rows) and not takes_rows):
        return portable.update(update, state, g, coefficients, seed, starts)
    found |= {"kernel": update.kernel, "state_bits": state_bits, "spreads": int(starts)}
    found["lazy"] = int(state.accumulator is not None)
    found["keeps_shares"] = int(update.keeps_shares)
    if in_place:
        found["variables"] = [v.handle for v in variables]
    if isinstance(g, Rows):
        found["only_rows"] = int(update.only_rows)
        finite = ops().lowprec_update_rows(g.values, coefficients, g.ids, **found)
    elif in_place and (split := notes.parts_of(g)):
        finite = ops().lowprec_update_split(split.values, coefficients, *split[1:], **found)
    elif in_place:
        finite = ops().lowprec_update(g, coefficients, **found)
    else:
        values = list(map(tf.convert_to_tensor, variables))
        finite, updated = ops().lowprec_update_copies(g, coefficients, values, **found)
        for variable, value in zip(variables, updated, strict=True):
            variable.assign(shaped(value, variable.shape), read_value=False)
    return shaped(finite, [])


def _state_bits(update: Update) -> int | None:
    """Returns the width of the slots, 0 for floats, or `None` if the ops do not cover them."""
    weights: Any = update.weights
    slots: Any = update.state
    if slots is None or isinstance(slots, tuple):
        return slots[0].width if slots else 0
    return slots.bits if rounding.covers(slots) and slots.per == weights.per else None


def _of_weights(update: Update, weight: tf.Variable, has_pattern: bool) -> dict[str, int] | None:
    """Returns the attributes that describe the weight, or `None` if the ops do not cover it."""
    format: Any = update.weights
    fits = format is None or (rounding.covers(format) and format.rounding == "nearest")
    if not fits or weight.dtype not in (tf.float32, getattr(format, "dtype", None)):
        return None
    per, bits = (format.per, format.bits) if format else ("tensor", 0)
    view = rounding.view(per, update.layout, weight.shape.rank, has_pattern)
    if not (view or has_pattern):
        view = rounding.cyclic_view(per, update.layout, weight.shape.rank)
    widths = {"weight_bits": bits, "accumulator_bits": update.accumulator_bits}
    return view and view | widths | {"unbiased": int(update.unbiased)}
