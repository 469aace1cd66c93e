"""Reads the state of Keras's Adam, which `compile("adam")` made until `LazyAdam` took its place."""

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from tf_lowprec import _internals

_LISTS = "_momentums", "_velocities", "_velocity_hats"


def moments_in(store: Any, shapes: Sequence[Any], amsgrad: bool) -> list[list[Any]] | None:
    """Finds each variable's moments in a weights file's store. `None` if it is not Adam's.

    They follow the count of steps and, unless there is a schedule, the learning rate.
    """
    each, count = 2 + amsgrad, len(store.keys())
    first = count - each * len(shapes)
    if first not in (1, 2):
        return None
    found = [[store[str(i + j)] for j in range(each)] for i in range(first, count, each)]
    pairs = ((x, shape) for own, shape in zip(found, shapes, strict=True) for x in own)
    return found if all(x.dtype.kind == "f" and x.shape == shape for x, shape in pairs) else None


def in_checkpoints(count: int, amsgrad: bool, take: Callable[..., None]) -> dict[str, Any]:
    """Makes what stands for Adam's lists in a checkpoint, by their names.

    `take` is given the index of each of `count` variables and its moments, once all have arrived.
    """
    names = _LISTS[: 2 + amsgrad]
    arrived: dict[int, dict[str, Any]] = {}

    class Moment(tf.train.experimental.PythonState):
        def __init__(self, name: str, index: int) -> None:
            self._name, self._index = name, index

        def serialize(self) -> str:
            return ""

        def deserialize(self, value: Any) -> None:
            own = arrived.setdefault(self._index, {})
            own[self._name] = value
            if len(own) == len(names):
                take(self._index, *map(arrived.pop(self._index).get, names))

    return {
        name: _internals.CheckpointNode({}, {str(i): Moment(name, i) for i in range(count)})
        for name in names
    }
