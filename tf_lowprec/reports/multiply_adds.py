"""The share of a model's multiply-adds that run on integers, counted in a call on one sample."""

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec import _internals, backend
from tf_lowprec.measure import trace

# A size that the model leaves free, such as a text's length, gets the first of these that it takes.
_FREE_SIZES = (128, 32, 4)


def integer_share(model: keras.Layer) -> float | None:
    """Returns the integer share of the forward pass's multiply-adds.

    It is `None` if the model has none, or does not run on a made-up sample.
    """
    for specs in trace.input_specs(model, 1) if isinstance(model, keras.Model) else ():
        is_fixed = all(spec.shape.is_fully_defined() for spec in keras.tree.flatten(specs))
        for size in _FREE_SIZES[: 1 if is_fixed else None]:
            with contextlib.suppress(Exception):  # The user's code may raise anything.
                in_integers, in_floats = _counted(model, _sample(specs, size))
                return in_integers / (in_integers + in_floats) if in_integers or in_floats else None
    return None


def _sample(specs: Any, size: int) -> Any:
    return keras.tree.map_structure(
        lambda spec: tf.ones([n or size for n in spec.shape], spec.dtype), specs
    )


def _counted(model: keras.Model, x: Any) -> list[int]:
    """Counts both kinds in the ops that the outputs need, as a graph would run no others."""
    ops: list[tuple[set[int], set[int], tuple[int, int]]] = []
    tensors: list[Any] = []  # While these stay alive, no other tensor gets the same id.

    def note(type: str, inputs: Sequence[Any], attribute: Any, outputs: Any) -> None:
        tensors.extend(outputs)
        work = backend.multiply_adds(type, inputs, attribute, outputs[0])
        read = [] if type in ("Shape", "Size", "Rank") else inputs
        ops.append((set(map(id, outputs)), set(map(id, read)), work))

    with (
        _internals.inlining_functions(),
        warnings.catch_warnings(action="ignore"),
        backend.as_in_steps_of(model),
        keras.StatelessScope(),
        _internals.on_each_op(note),
    ):
        outputs = model(x, training=False)
    needed, total = set(map(id, keras.tree.flatten(outputs))), np.zeros(2, np.int64)
    for made, read, work in reversed(ops):
        if needed & made:
            needed |= read
            total += work
    return total.tolist()
