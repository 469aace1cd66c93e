"""Under `keras.RematScope`, makes a layer's second run repeat its first.

The second runs in the backward pass, where the masks, the `training` flag and the seeds of the
first are gone.
"""

from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.inspection.tracing import is_float
from tf_lowprec.layers.call import Replay, current, is_training
from tf_lowprec.layers.quantizer import LayerQuantizer, quantizers_in
from tf_lowprec.weights import weight_scope


def rematerialized(quantizer: LayerQuantizer, own: Any, run: Any, /, *args: Any, **kw: Any) -> Any:
    """Stands in for a layer's `rematerialized_call`, which wraps the function `run`."""
    outer, scope = current(), weight_scope.active()
    in_float = quantizer.plan.by_hand if scope is None else scope.mode is not None
    # A loop over time has read the weights once, to round their gradient after its sum.
    if in_float or (outer is not None and any(map(outer.holds, quantizer.all_weights()))):
        return run
    training, padding = is_training(), dict(outer.masks) if outer else {}
    # `tf.recompute_grad` takes nothing but tensors, and those by position.
    tensors = {id(x): x for x in keras.tree.flatten([args, kw]) if is_float(x)}
    seeds = [inner.seed for inner in quantizers_in(quantizer.layer) if inner.seed is not None]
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
        a, k = keras.tree.map_structure(lambda x: new.get(id(x), x), (args, kw))
        if runs == 1:
            return run(*a, **k)
        latest = exchange(first_values)
        with Replay(training, padding):
            outputs = run(*a, **k)
        exchange(latest)
        return outputs

    return lambda *_, **__: own(again, *args, **kw)(*tensors.values())
