"""Decides from inputs which layers get 16 bits, and which tied tables do with fewer."""

import contextlib
import dataclasses
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from tf_lowprec.convert.class_count import WIDE_BITS
from tf_lowprec.convert.copier import Copier
from tf_lowprec.convert.heads import Head
from tf_lowprec.formats.base import Format
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.precision import Precision
from tf_lowprec.measure import limits, portions, probe, workers
from tf_lowprec.measure.error import NoOutputsError, NotFiniteError
from tf_lowprec.weights.weight_scope import Mode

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


def usable(copier: Copier, model: keras.Model, inputs: Inputs) -> list[Any]:
    """Finds the batches to measure on, and refuses a conversion that is not finite on them.

    There are none if the model takes no made-up inputs, or only samples that are too large.
    """
    trial, failure = copier(model), None
    for batches in inputs.choices:
        for each in zip(*(portions.lengths(trial, x, x) for x in batches), strict=False):
            try:
                first = portions.parts(trial, each[0])[:1]
                with contextlib.suppress(NoOutputsError):  # Later samples may have some.
                    probe.total(trial, first, _in_float(copier), probe.ROUNDED)
                return list(each)
            except NotFiniteError:
                raise
            except Exception as error:  # The user's code may raise anything.
                failure = error
    if inputs.are_given and failure is not None:
        raise ValueError(f"The model does not run on `example_inputs`. {failure}") from failure
    return []


def revised(
    model: keras.Model,
    copier: Copier,
    batches: list[Any],
    are_given: bool,
    precisions: dict[keras.Layer, Precision],
    tables: dict[keras.Layer, Format | None],
) -> Iterator[tuple[keras.Layer, Precision, str]]:
    """Yields each layer that the inputs have something to say of: its precision, and the reason.

    Args:
        model: The float model. It is not run.
        copier: Leads from the model's parts to those of a converted copy.
        batches: The inputs.
        are_given: Whether they are the user's examples, or made up.
        precisions: Those of the layers that may change, as the copy has them.
        tables: The layers whose weights are wide only for a tied head, with their narrow formats.
    """
    trial, in_float = copier(model), _in_float(copier)
    wider = {
        layer: Precision(wide(own.weights), wide(own.activations), own.gradients)
        for layer, own in precisions.items()
    }
    narrow = {id(copier(layer)) for layer, own in precisions.items() if wider[layer] != own}
    changes: dict[int, float] = {}
    of_tables = dict.fromkeys(tables, math.inf)
    try:
        changes = _chosen(_measured(trial, in_float, batches), narrow) if batches else {}
        for layer in (x for x in tables if batches and id(copier(x)) not in changes):
            # Other code than the layer's own may multiply by a table, so the whole model is run.
            mode = probe.rounding_only([copier(layer)], tables[layer], in_float)
            of_tables[layer] = probe.total(trial, batches, in_float, mode)
    except NotFiniteError:
        raise
    except NoOutputsError:
        if are_given:
            raise ValueError(
                "The model's outputs on `example_inputs` must be floats that are finite, and not "
                "all zero."
            ) from None
    except Exception as error:  # The user's code may have no gradient, say.
        if are_given:
            raise ValueError(f"The model does not run on `example_inputs`. {error}") from error
    strategy = tf.distribute.get_strategy()
    alone = workers.largest(strategy, [changes.get(id(copier(x)), -1.0) for x in precisions])
    of_tables = dict(zip(tables, workers.largest(strategy, [*of_tables.values()]), strict=True))
    effect = f"changed the outputs on {'`example_inputs`' if are_given else 'made-up inputs'} by"
    for (layer, precision), change in zip(precisions.items(), alone, strict=True):
        if change >= 0:
            yield layer, wider[layer], f"widened: its rounding {effect} {change:.1%}"
        elif (change := of_tables.get(layer, math.inf)) < math.inf:
            reason = f"its table as {tables[layer]} {effect} {change:.1%}"
            if change > limits.TABLE:
                yield layer, precision, f"widened: {reason}"
            else:
                yield layer, dataclasses.replace(precision, weights=tables[layer]), reason


def _in_float(copier: Copier) -> Mode:
    return probe.with_weights({id(variable): value for variable, value in copier.variables})


def _measured(trial: keras.Model, in_float: Mode, batches: list[Any]) -> list[probe.Effects]:
    """Measures the model in inference, and on batch statistics too if training would use them."""
    options = trial, batches, in_float, probe.ROUNDED
    found = [probe.by_layer(*options)]
    with probe.on_batch_statistics(trial) as differs:
        return [*found, probe.by_layer(*options)] if differs else found


def _chosen(measured: list[probe.Effects], narrow: set[int]) -> dict[int, float]:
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
