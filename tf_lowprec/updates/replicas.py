"""Keeps the copies of a variable identical under `tf.distribute`.

Gradients are summed once. Every copy then gets the same deterministic update from that sum.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend import devices

T = TypeVar("T")


def with_sums(grads: list[tf.Tensor], update: Callable[[list[tf.Tensor]], None]) -> None:
    """Calls `update` once, on behalf of all replicas, with their summed gradients."""
    if not tf.distribute.has_strategy() or tf.distribute.in_cross_replica_context():
        update(grads)
        return
    replica = tf.distribute.get_replica_context()

    def merged(strategy: tf.distribute.Strategy, sums: list[Any]) -> None:
        update([strategy.experimental_local_results(total)[0] for total in sums])

    replica.merge_call(merged, args=(replica.all_reduce(tf.distribute.ReduceOp.SUM, grads),))


def first(variables: T) -> T:
    """Returns the first local replica's copy of a structure of variables."""
    return copies(variables)[0]


def on_each(variables: T, function: Callable[[T], Any]) -> Any:
    """Calls `function` on each local copy, on its device. Returns the first result."""
    local = copies(variables)
    if len(local) == 1:
        return function(local[0])
    results = []
    for copy in local:
        with tf.device(devices.home_device([v for v in tf.nest.flatten(copy) if v is not None])):
            results.append(function(copy))
    return results[0]


def assign(variable: tf.Variable, value: tf.Tensor) -> None:
    on_each(variable, lambda copy: copy.assign(value))


def assign_here(variable: tf.Variable, value: tf.Tensor) -> None:
    """Writes to the present replica's copy, or to all of them outside any replica."""
    for copy in here(copies(variable)):
        copy.assign(value)


def here(local: list[T]) -> list[T]:
    """Picks the present replica's from a list of copies. Outside any replica it takes all."""
    index = _internals.local_replica()
    return local if index is None or len(local) == 1 else [local[index]]


def is_distributed(variable: Any) -> bool:
    return isinstance(variable, tf.distribute.DistributedValues)


def copies(variables: T) -> list[T]:
    """Returns a structure of variables once for each local replica, with that replica's copies."""
    leaves = [v.values if is_distributed(v) else None for v in tf.nest.flatten(variables)]
    count = max(len(values) if values else 1 for values in leaves)
    pairs = list(zip(tf.nest.flatten(variables), leaves, strict=True))
    found = []
    for i in range(count):
        if count > 1 and any(v is not None and values is None for v, values in pairs):
            raise ValueError(
                "The model and its optimizer were not created under the same strategy. Create "
                "both, and compile, inside `strategy.scope()`."
            )
        flat = [v if values is None else values[i] for v, values in pairs]
        found.append(tf.nest.pack_sequence_as(variables, flat))
    return found
