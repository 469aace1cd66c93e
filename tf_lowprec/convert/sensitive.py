"""Decides from inputs which layers get 16 bits, and which tied tables do with fewer."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec.convert.copier import Copier
from tf_lowprec.convert.heads import Head
from tf_lowprec.formats.base import Format
from tf_lowprec.formats.precision import Precision, wide, with_wide_operands
from tf_lowprec.inspection.batches import Batch
from tf_lowprec.measure import effects, limits, portions, workers
from tf_lowprec.measure.error import NoOutputsError, NotFiniteError
from tf_lowprec.weights.weight_scope import Mode

T = TypeVar("T")
BATCH_SIZE = 8
TIED_TABLE = "widened: a tied head's table, which was not measured"


class Inputs(NamedTuple):
    """What a model is measured on.

    Attributes:
        choices: Lists of batches. The first that the model takes is used.
        are_given: Whether they are the user's, so that it is an error if the model takes none.
    """

    choices: Iterable[list[Any]]
    are_given: bool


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


def check_finite(model: keras.Model, copier: Copier, inputs: Inputs) -> None:
    """Refuses a conversion whose outputs on a few of the inputs are not finite."""
    trial = copier(model)

    def measure(batches: list[Batch]) -> None:
        x = portions.parts(trial, batches[:1])[0]
        if not all(np.isfinite(y).all() for y in effects.outputs_of(trial, effects.ROUNDED, x)):
            effects.total(trial, [x], _in_float(copier), effects.ROUNDED)  # Are the floats finite?

    _on_any(trial, inputs, measure)


def revised(
    model: keras.Model,
    copier: Copier,
    inputs: Inputs,
    precisions: dict[keras.Layer, Precision],
    tables: dict[keras.Layer, Format | None],
) -> Iterator[tuple[keras.Layer, Precision, str]]:
    """Yields each layer that the inputs have something to say of: its precision, and the reason.

    It raises as `check_finite` does.

    Args:
        model: The float model. It is not run.
        copier: Leads from the model's parts to those of a converted copy.
        inputs: What to measure on.
        precisions: Those of the layers that may change, as the copy has them.
        tables: The layers whose weights are wide only for a tied head, with their narrow formats.
    """
    trial, in_float = copier(model), _in_float(copier)
    wider = {layer: with_wide_operands(own) for layer, own in precisions.items()}
    narrow = {id(copier(layer)) for layer, own in precisions.items() if wider[layer] != own}

    def measure(batches: list[Batch]) -> tuple[dict[int, float], dict[keras.Layer, float]]:
        changes, of_tables = _chosen(_measured(trial, in_float, batches), narrow), {}
        for layer in (x for x in tables if id(copier(x)) not in changes):
            # Other code than the layer's own may multiply by a table, so the whole model is run.
            mode = effects.rounding_only([copier(layer)], tables[layer], in_float)
            of_tables[layer] = effects.total(trial, batches, in_float, mode)
        return changes, of_tables

    changes, of_tables = _on_any(trial, inputs, measure) or ({}, {})
    agreed = functools.partial(workers.largest, tf.distribute.get_strategy())
    alone = agreed([changes.get(id(copier(layer)), -1.0) for layer in precisions])
    as_narrow = agreed([of_tables.get(layer, math.inf) for layer in precisions])
    source = "`example_inputs`" if inputs.are_given else "made-up inputs"
    for (layer, precision), own, table in zip(precisions.items(), alone, as_narrow, strict=True):
        if own >= 0:
            effect = f"changed the outputs on {source} by {own:.1%}"
            yield layer, wider[layer], f"widened: its rounding {effect}"
        elif table < math.inf:
            reason = f"its table as {tables[layer]} changed the outputs on {source} by {table:.1%}"
            if table > limits.TABLE:
                yield layer, precision, f"widened: {reason}"
            else:
                yield layer, dataclasses.replace(precision, weights=tables[layer]), reason


def _on_any(trial: keras.Model, inputs: Inputs, measure: Callable[[list[Any]], T]) -> T | None:
    """Measures on the first of the inputs that the model takes.

    It returns `None` if the model takes no made-up ones, or only samples that are too large.
    """
    failure = None
    for batches in inputs.choices:
        for each in zip(*(portions.lengths(trial, x, x) for x in batches), strict=False):
            try:
                with warnings.catch_warnings(action="ignore"):  # The model's own will come again.
                    return measure(list(each))
            except NotFiniteError:
                raise
            except Exception as error:  # The user's code may raise anything.
                failure = error
    if failure is None or not inputs.are_given:
        return None
    if isinstance(failure, NoOutputsError):
        raise ValueError(
            "The model's outputs on `example_inputs` must be floats that are finite, and not all "
            "zero."
        )
    raise ValueError(f"The model does not run on `example_inputs`. {failure}") from failure


def _in_float(copier: Copier) -> Mode:
    return effects.with_weights({id(variable): value for variable, value in copier.variables})


def _measured(trial: keras.Model, in_float: Mode, batches: list[Batch]) -> list[effects.Effects]:
    """Measures the model in inference, and on batch statistics too if training would use them."""
    options = trial, batches, in_float, effects.ROUNDED
    with effects.on_batch_statistics(trial) as differs:
        found = [effects.by_layer(*options)] if differs else []
    # Below this error no layer is widened, unless the other measurement has a larger one.
    return [effects.by_layer(*options, enough=0 if differs else limits.ENOUGH), *found]


def _chosen(measured: list[effects.Effects], narrow: set[int]) -> dict[int, float]:
    """Picks the layers to widen among those with these ids. Returns the largest change of each."""
    work = measured[0].work
    changes = {k: max(m.changes.get(k, 0) for m in measured) for k in work if k in narrow}
    chosen = {key: change for key, change in changes.items() if change > limits.LAYER}
    # The others are judged by their shares, which hold even where one layer has dwarfed them all.
    shares = {key: 0.0 for key in changes if key not in chosen}
    errors = [math.hypot(*(m.changes.get(key, 0) for key in shares)) for m in measured]
    for found, error in zip(measured, errors, strict=True):
        for key in shares:
            shares[key] += (found.changes.get(key, 0) / (error or 1)) ** 2 / len(measured)
    all_work, left = sum(work.values()), max(errors) ** 2
    room = limits.MOST_WORK * all_work - sum(work[key] for key in chosen)
    their_work = sum(work[key] for key in shares)
    # A layer that multiplies nothing, such as a lookup, would cost bytes and not time.
    for key in sorted(filter(work.get, shares), key=lambda key: -shares[key] / work[key]):
        is_undue = shares[key] >= max(limits.LEAST_SHARE, limits.UNDUE * work[key] / their_work)
        if is_undue and left > limits.ENOUGH**2 and work[key] <= room:
            chosen[key], room = changes[key], room - work[key]
            left -= shares[key] * max(errors) ** 2
    return chosen
