"""Decides from example inputs which layers get 16 bits, and which tied tables do with fewer."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import keras

from tf_lowprec.convert import effects
from tf_lowprec.convert.class_count import WIDE_BITS
from tf_lowprec.convert.copier import Copier
from tf_lowprec.convert.heads import Head
from tf_lowprec.formats.base import Format
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.precision import Precision
from tf_lowprec.weights.weight_scope import Mode

# A layer is widened if its rounding alone changes the outputs by more than this share.
LIMIT = 0.04
# A table holds much of a model's bytes, so it has a higher limit.
_TABLE_LIMIT = 0.06
# If the other layers together still change the outputs by `_ENOUGH`, some of them are widened too,
# within `_MOST_WORK` of the multiply-adds in all. Each must cause `_LEAST_SHARE` of that squared
# change, and `_UNDUE` times its share of their multiply-adds.
_ENOUGH, _MOST_WORK, _LEAST_SHARE, _UNDUE = 0.02, 0.15, 0.03, 2
BATCH_SIZE = 8
TIED_TABLE = "widened: a tied head's table; `example_inputs` can show that fewer bits are enough"


def wide(format: Format | None) -> Format | None:
    """Gives a fixed-point format 16 bits, unless it has more already."""
    return format.widened(WIDE_BITS, WIDE_BITS) if isinstance(format, DynamicFixedPoint) else format


def widen_tables(
    heads: list[Head], precisions: dict[int, Precision], free: set[int]
) -> dict[keras.Layer, Format | None]:
    """Gives 16 bits to the tables of tied heads with outliers. Returns the format that each had.

    Outliers meet the class-count rule, but a table may need 16 bits for its own sake. `precisions`
    changes in place, and only for the layers whose ids are `free`.
    """
    narrow = {}
    for layer in (x for head in heads if head.tied for x in head.layers if id(x) in free):
        own = precisions[id(layer)]
        if getattr(own.gradients, "outliers", False) and wide(own.weights) != own.weights:
            narrow[layer] = own.weights
            precisions[id(layer)] = dataclasses.replace(own, weights=wide(own.weights))
    return narrow


def revised(
    model: keras.Model,
    copier: Copier,
    batches: list[Any],
    precisions: dict[keras.Layer, Precision],
    tables: dict[keras.Layer, Format | None],
) -> Iterator[tuple[keras.Layer, Precision, str]]:
    """Yields each layer that the examples have something to say of: its precision, and the reason.

    Args:
        model: The float model. It is not run.
        copier: Leads from the model's parts to those of a converted copy, which is used up.
        batches: The example inputs.
        precisions: Those of the layers that may change, as the copy has them.
        tables: The layers whose weights are wide only for a tied head, with their narrow formats.
    """
    trial = copier(model)
    in_float = effects.with_weights({id(variable): value for variable, value in copier.variables})
    wider = {
        id(copier(layer)): Precision(wide(own.weights), wide(own.activations), own.gradients)
        for layer, own in precisions.items()
    }
    narrow = {id(copier(x)) for x, own in precisions.items() if wider[id(copier(x))] != own}
    changes = _chosen(_measured(trial, in_float, batches), narrow)
    for layer, precision in precisions.items():
        if (key := id(copier(layer))) in changes:
            yield layer, wider[key], f"widened: its rounding {_effect(changes[key])}"
        elif layer in tables:
            # Other code than the layer's own may multiply by a table, so the whole model is run.
            mode = effects.rounding_only([copier(layer)], tables[layer], in_float)
            change = effects.total(trial, batches, in_float, mode, "example_inputs")
            reason = f"its table as {tables[layer]} {_effect(change)}"
            if change > _TABLE_LIMIT:
                yield layer, precision, f"widened: {reason}"
            else:
                yield layer, dataclasses.replace(precision, weights=tables[layer]), reason


def _measured(trial: keras.Model, in_float: Mode, batches: list[Any]) -> list[effects.Effects]:
    """Measures the model in inference, and on batch statistics too if training would use them."""
    options = trial, batches, in_float, effects.ROUNDED, "example_inputs"
    found = [effects.by_layer(*options)]
    with effects.on_batch_statistics(trial) as differs:
        return [*found, effects.by_layer(*options)] if differs else found


def _chosen(measured: list[effects.Effects], narrow: set[int]) -> dict[int, float]:
    """Picks the layers to widen among those with these ids. Returns the largest change of each."""
    work = measured[0].work
    changes = {k: max(m.changes.get(k, 0) for m in measured) for k in work if k in narrow}
    chosen = {key: change for key, change in changes.items() if change > LIMIT}
    # The others are judged by their shares, which hold even where one layer has dwarfed them all.
    shares = {key: 0.0 for key in changes if key not in chosen}
    errors = [math.hypot(*(m.changes.get(key, 0) for key in shares)) for m in measured]
    for found, error in zip(measured, errors, strict=True):
        for key in shares:
            shares[key] += (found.changes.get(key, 0) / (error or 1)) ** 2 / len(measured)
    all_work, left = sum(work.values()), max(errors) ** 2
    room = _MOST_WORK * all_work - sum(work[key] for key in chosen)
    their_work = sum(work[key] for key in shares)
    # A layer that multiplies nothing, such as a lookup, would cost bytes and not time.
    for key in sorted(filter(work.get, shares), key=lambda key: -shares[key] / work[key]):
        is_undue = shares[key] >= max(_LEAST_SHARE, _UNDUE * work[key] / their_work)
        if is_undue and left > _ENOUGH**2 and work[key] <= room:
            chosen[key], room = changes[key], room - work[key]
            left -= shares[key] * max(errors) ** 2
    return chosen


def _effect(change: float) -> str:
    return f"changed the outputs on `example_inputs` by {change:.1%}"
