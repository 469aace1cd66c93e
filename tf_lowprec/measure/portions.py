"""Cuts a batch down to what can be measured in less memory than a training step takes.

Measuring runs eagerly and in float, and a tape keeps every float that it sees. Float attention
also keeps its scores, which grow with the square of a text's length.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from operator import itemgetter
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec.inspection import kinds, tree
from tf_lowprec.inspection.batches import Batch

# A pass takes about so many input values at once. A token counts as the vector that it becomes.
_MOST_VALUES, _TOKEN_WIDTH = 2**18, 2048
# A larger text is tried at the length that fits, and a larger image at this height and width.
_MOST_PIXELS = 256
# A sample that cannot be shortened, and has so many times the values, gets no tape. If the model
# may hold attention, there is also a size at which it is not measured.
_NO_TAPE, _NO_PASS = 2, 8
# For each sample a tape keeps several times the bytes that a step does. So a look takes only one
# in so many samples of its batch, but no fewer than so many samples, or so many values.
_ONE_IN, _LEAST_SAMPLES, _LEAST_VALUES = 16, 4, 2**14
# A look comes beside the optimizer's state, so in a model of more parameters it takes fewer values.
_USUAL_SIZE = 2**27


def batch_norms(model: keras.Model) -> list[keras.Layer]:
    return [x for x in tree.layers_in(model) if isinstance(x, keras.layers.BatchNormalization)]


def count_of(batch: Batch) -> int:
    return keras.tree.flatten(batch)[0].shape[0] or 1 if _arrays(batch) else 1


def at_once(model: keras.Model, x: Batch, values: int = _MOST_VALUES) -> int:
    """Counts the samples like these that one pass over about so many values takes."""
    # Batch statistics need several samples and gain from more, so their passes are larger.
    is_image = any(each.ndim > 3 for each in _arrays(x))  # A pixel soon has many channels.
    fit = values // (_values(model, x) * (2 if is_image else 1))
    return (2 if batch_norms(model) else 1) * max(fit, 1)


def parts(model: keras.Model, batches: list[Batch]) -> list[Any]:
    """Cuts batches into parts of a few samples, unless the model's batch size is fixed."""
    return [part for x in batches for part in _parts(model, x)]


def _parts(model: keras.Model, x: Batch) -> list[Any]:
    if _has_fixed_batch(model) or not _arrays(x):
        return [x]
    count, least = count_of(x), 2 if batch_norms(model) else 1
    number = max(min(math.ceil(count / at_once(model, x)), count // least), 1)
    ends = np.linspace(0, count, number + 1).astype(int).tolist()
    return [keras.tree.map_structure(itemgetter(slice(*own)), x) for own in pairwise(ends)]


def in_a_look(model: keras.Model) -> int:
    """Counts the input values that a look takes. Its tape grows with the root of a model's size."""
    size = sum(math.prod(weight.shape) for weight in model.weights)
    return _MOST_VALUES >> round(math.log(max(size / _USUAL_SIZE, 1), 4))


def first_samples(model: keras.Model, x: Batch, batch: Batch) -> Any:
    """Takes one pass's samples from `batch`, which holds `x` and whatever goes with that."""
    if _has_fixed_batch(model) or not _arrays(x):
        return batch
    count, factor = count_of(x), 2 if batch_norms(model) else 1
    least = max(at_once(model, x, _LEAST_VALUES) * factor, _LEAST_SAMPLES)
    few = min(max(count // _ONE_IN, least), at_once(model, x, in_a_look(model)) * factor)
    return keras.tree.map_structure(
        lambda y: y[:few] if _is_array(y) and len(y) == count else y, batch
    )


def lengths(
    model: keras.Model, x: Batch, batch: Batch, values: int = _MOST_VALUES
) -> Iterator[Any]:
    """Yields `batch` with large samples shortened, and then as it is, for a model that needs that.

    It holds `x` and whatever goes with that, such as a label for each token.
    """
    cuts: dict[int, int] = {}
    for each in _arrays(x) if _values(model, x) > values else ():
        most = _MOST_PIXELS if each.ndim > 3 else values // _TOKEN_WIDTH
        axes = each.shape[1:] if each.ndim == 2 and _holds_ids(each) else each.shape[1:-1]
        cuts |= {size: most for size in axes if size > most}

    def shortened(y: Any) -> Any:
        if not _is_array(y):
            return y
        inner = y.shape[1:-1] if y.ndim > 2 and y.shape[-1] != y.shape[-2] else y.shape[1:]
        return y[(slice(None), *(slice(cuts.get(size)) for size in inner))]

    if cuts:
        yield keras.tree.map_structure(shortened, batch)
    if _values(model, x) <= _NO_PASS * _MOST_VALUES or not _may_attend(model):
        yield batch


def allows_tape(model: keras.Model, x: Batch) -> bool:
    samples = count_of(x) if _has_fixed_batch(model) else 1
    return samples * _values(model, x) <= _NO_TAPE * _MOST_VALUES


def _values(model: keras.Model, x: Batch) -> int:
    """Counts the values of one sample of the largest input."""

    # Without attention, a token takes no more than the widest layer makes of it.
    may_attend = _may_attend(model)
    widest = max((w.shape[-1] for w in model.weights if w.ndim), default=1)
    width = _TOKEN_WIDTH if may_attend else min(widest, _TOKEN_WIDTH)

    def count(each: Any) -> int:
        is_text = _holds_ids(each) if each.ndim == 2 else each.ndim == 3 and may_attend
        return max(math.prod(each.shape[1:]), each.shape[1] * width if is_text else 1)

    return max(map(count, _arrays(x)), default=1)


def _holds_ids(x: tf.Tensor) -> bool:
    return "int" in str(x.dtype)


def _may_attend(model: keras.Model) -> bool:
    layers = tree.layers_in(model)
    return any(kinds.is_attention(x) or not kinds.is_from_keras(x) for x in layers)


def _has_fixed_batch(model: keras.Model) -> bool:
    return any(x.shape[0] for x in getattr(model, "inputs", None) or ())


def _is_array(x: object) -> bool:
    return isinstance(x, tf.Tensor | np.ndarray) and bool(x.ndim)


def _arrays(x: Batch) -> list[Any]:
    """Lists the inputs, if all are dense and have samples. Any others are left whole."""
    leaves = keras.tree.flatten(x)
    return leaves if all(map(_is_array, leaves)) else []
