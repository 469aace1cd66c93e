"""Under `keras.RematScope`, makes a layer's second run repeat its first.

The second runs in the backward pass, where the masks, the `training` flag and the seeds of the
first are gone.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import keras
import tensorflow as tf

from tf_lowprec import _internals, reading
from tf_lowprec.inspection.tracing import is_float
from tf_lowprec.layers.call import Replay, current, is_training

if TYPE_CHECKING:
    from tf_lowprec.layers.site import Site

Function = Callable[..., Any]


def rematerialized(site: "Site", own: Function, run: Function, /, *args: Any, **kwargs: Any) -> Any:
    outer, scope = current(), reading.active()
    in_float = site.plan.by_hand if scope is None else scope.mode is not None
    # A loop over time has read the weights once, to round their gradient after its sum.
    if in_float or (outer is not None and any(map(outer.holds, site.all_weights()))):
        return run
    training, padding = is_training(), dict(outer.masks) if outer else {}
    # `tf.recompute_grad` takes nothing but tensors, and those by position.
    tensors = {id(x): x for x in keras.tree.flatten([args, kwargs]) if is_float(x)}
    seeds = [inner.seed for inner in site.sites() if inner.seed is not None]
    first_values, runs = list(map(tf.identity, seeds)), 0

    def exchange(values: list[tf.Tensor]) -> list[tf.Tensor]:
        before = list(map(tf.identity, seeds))
        for seed, value in zip(seeds, values, strict=True):
            seed.assign(value)
        return before

    def again(*given: tf.Tensor, **_: Any) -> Any:
        nonlocal runs
        runs += 1
        pairs = zip(given, tensors.values(), strict=True)
        new = {id(old): _internals.with_mask(x, _internals.mask_of(old)) for x, old in pairs}
        a, k = keras.tree.map_structure(lambda x: new.get(id(x), x), (args, kwargs))
        if runs == 1:
            return run(*a, **k)
        latest = exchange(first_values)
        with Replay(training, padding):
            outputs = run(*a, **k)
        exchange(latest)
        return outputs

    return lambda *_, **__: own(again, *args, **kwargs)(*tensors.values())
