"""Reads optimizer state that lists the weights in the order of formats 1 to 3.

A converted graph with a config of its own, such as a keras-hub backbone, listed its layers as the
graph runs them. It now lists them as the float model does. The two differ if it has several towers.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals

# A checkpoint has this child of the optimizer if its state is in today's order.
MARK = "_lowprec_order"


def ranks(model: keras.Model, variables: Sequence[keras.Variable]) -> list[int] | None:
    """Finds the place that each of the variables had among them. `None` if none has moved."""
    places: dict[int, int] = {}
    for variable in _formerly_listed(model):
        places.setdefault(id(variable), len(places))
    order = sorted(range(len(variables)), key=lambda i: places.get(id(variables[i]), len(places)))
    return None if order == sorted(order) else sorted(range(len(order)), key=order.__getitem__)


def _formerly_listed(layer: keras.Layer) -> Iterator[Any]:
    yield from _internals.own_weights(layer)
    first = layer.layers if isinstance(layer, _internals.Functional) else []
    for child in {id(x): x for x in [*first, *_internals.sublayers(layer)]}.values():
        yield from _formerly_listed(child)


@dataclasses.dataclass
class Former:
    """The state of a built optimizer in a file, whose variables may be in the former order.

    Attributes:
        ranks: The former place of each variable that the optimizer trains.
        shapes: Those of the file's arrays.
        is_converted: Whether only a converted model can have written them.
    """

    optimizer: keras.optimizers.Optimizer
    ranks: list[int]
    shapes: list[tuple[int, ...]]
    is_converted: bool

    def places(self) -> list[int] | None:
        """Finds where the file has each array of today's order. `None` if it is in that order.

        The shapes decide. A float model's file has today's order too, so in a tie that holds.
        """
        owners, trained = self._owners(), _internals.variables_of(self.optimizer)
        # An optimizer makes its state in one or more passes over the variables.
        keys, run, last = [], 0, None
        for owner in owners:
            run += owner is None or last is None or owner < last
            keys.append((run, 0 if owner is None else self.ranks[owner]))
            last = owner
        order = sorted(range(len(keys)), key=keys.__getitem__)
        former = sorted(range(len(keys)), key=order.__getitem__)

        def fitting(places: Sequence[int]) -> int:
            pairs = zip(owners, places, strict=True)
            return sum(i is not None and self.shapes[at] == trained[i].shape for i, at in pairs)

        return former if fitting(former) + self.is_converted > fitting(range(len(keys))) else None

    def _owners(self) -> list[int | None]:
        owners, count = _internals.owners_of_state(self.optimizer), len(self.ranks)
        if len(owners) == len(self.shapes):
            return owners
        each, first = divmod(len(self.shapes), count)  # This is Keras's Adam, read by `LazyAdam`.
        return [*[None] * first, *(i for i in range(count) for _ in range(each))]


def in_store(optimizer: keras.optimizers.Optimizer, ranks: list[int], store: Any) -> Any:
    """Returns the store of a weights file in today's order."""
    arrays = [store[str(i)] for i in range(len(store.keys()))]
    has_integers = any(x.shape and x.dtype.kind == "i" for x in arrays)
    places = Former(optimizer, ranks, [x.shape for x in arrays], has_integers).places()
    return store if places is None else {str(i): arrays[at] for i, at in enumerate(places)}


def in_checkpoint(
    optimizer: keras.optimizers.Optimizer, ranks: list[int], path: str
) -> Callable[[str, Any], Any]:
    """Returns a function of the name of the optimizer's child and the child: what is to restore."""
    shapes = tf.train.load_checkpoint(path).get_variable_to_shape_map()
    graph = tf.train.CheckpointView(path)
    places = None
    for children in map(graph.children, graph.descendants()):
        is_optimizer = {"_variables", "_trainable_variables"} <= children.keys()
        if is_optimizer and len(graph.children(children["_trainable_variables"])) == len(ranks):
            listed = graph.children(children["_variables"])
            keys = [_internals.key_in(graph, listed[str(i)]) for i in range(len(listed))]
            found = Former(optimizer, ranks, [tuple(shapes[k]) for k in keys], "_slots" in children)
            places = None if MARK in children else found.places()

    def reordered(name: str, child: Any) -> Any:
        if places is None or child is None or isinstance(child, keras.Variable):
            return child
        return _internals.reordered(child, places if name == "_variables" else ranks)

    return reordered
