"""Makes a model's repeated blocks keep only their inputs, and run again in the backward pass.

A block's first run is recorded as usual. Its results then take their gradient by another way, so
nothing needs what that run has kept. A block whose second run might differ stays on the first way.
"""

import collections
import functools
import pickle
import random
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend import notes
from tf_lowprec.inspection import kinds, tree
from tf_lowprec.inspection.tracing import is_float
from tf_lowprec.layers import hooks
from tf_lowprec.layers.call import Replay, current, is_training
from tf_lowprec.layers.fusion import recognition, record
from tf_lowprec.layers.quantizer import quantizers_in
from tf_lowprec.weights import weight_scope
from tf_lowprec.weights.integer import stored_variables

# These ops have state, but only that of the variables which they are given.
_REPEATABLE = frozenset(
    ["ReadVariableOp", "AssignVariableOp", "AssignAddVariableOp", "AssignSubVariableOp"]
    + ["ResourceGather", "VariableShape", "Assert", "CheckNumerics"]
)


def blocks_of(model: keras.Model) -> list[keras.Layer]:
    """Lists the outermost layers that have sublayers with weights, and whose class occurs twice."""
    candidates = [
        (above, x)
        for above, x in tree.walk(model)
        if above and not isinstance(x, _internals.StandsForLayer)
        if any(recognition.has_weights(child) for _, child in tree.children(x))
    ]
    counts = collections.Counter(kinds.original_class(x) for _, x in candidates)
    repeated = [(above, x) for above, x in candidates if counts[kinds.original_class(x)] > 1]
    around = {id(x) for _, x in repeated}
    return [x for above, x in repeated if around.isdisjoint(map(id, above))]


def check_blocks(model: keras.Model) -> None:
    if not blocks_of(model):
        raise ValueError(
            f"`recompute=True` finds no repeated blocks in {model.name!r}. A block is a layer or "
            f"model with sublayers, and at least two must have the same class."
        )


def hook(model: keras.Model) -> None:
    """Has the model recompute its blocks, if it was converted to."""

    @tf.autograph.experimental.do_not_convert
    def call(own: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        # A model that is being loaded may yet make its blocks, so each call looks for them.
        with hooks.around_calls(blocks_of(model) if _internals.is_recording() else (), _in_block):
            return own(*args, **kwargs)

    if any(quantizer.plan.recomputes for quantizer in quantizers_in(model)):
        hooks.replace(model, "call", call)


def _in_block(block: keras.Layer, own: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    outer, quantizers = current(), quantizers_in(block)
    is_measured = getattr(weight_scope.active(), "mode", None) or any(q.probe for q in quantizers)
    weights = (weight for quantizer in quantizers for weight in quantizer.weights)
    is_in_loop = _internals.present_graph() is not _internals.function_graph() or (
        outer is not None and any(map(outer.holds, weights))
    )
    if is_measured or is_in_loop or any(map(_is_replaced, block.weights)):
        return own(*args, **kwargs)
    return record.apart(_first_run, block, own, (args, kwargs))


def _is_replaced(weight: keras.Variable) -> bool:
    """Whether a stateless call has given the weight another value, which takes its gradient."""
    return weight.trainable and _internals.stateless_value(weight) is not None


def _first_run(block: keras.Layer, own: Callable[..., Any], given: Any) -> Any:
    inputs = list({id(x): x for x in keras.tree.flatten(given) if is_float(x)}.values())
    weights = {id(w): w for x in tree.layers_in(block) for w in _internals.own_weights(x)}
    # Seeds and statistics move on in the first run, and the second reads them as they were.
    state = [(v, tf.identity(v.value)) for v in block.variables if id(v) not in weights]
    trained = [w.handle for w in weights.values() if w.trainable]
    outer, as_before = current(), _internals.as_in_this_call()
    replay = functools.partial(Replay, is_training(), dict(outer.masks) if outer else {})
    witness = _Witness(block, inputs)
    with _internals.on_each_op(witness.hear):
        outputs = own(*given[0], **given[1])
    if obstacle := witness.obstacle():
        message = f"`recompute` leaves out blocks of the class {type(block).__name__}: {obstacle}."
        warnings.warn(message, stacklevel=2)
        return outputs
    places = [i for i, y in enumerate(keras.tree.flatten(outputs)) if is_float(y)]

    def gradients(*arriving: Any) -> list[Any]:
        pairs = zip(places, arriving, strict=True)
        dys = {i: tf.convert_to_tensor(dy) for i, dy in pairs if dy is not None}
        # Without this wait the second run could start at once, or be merged with the first. What
        # follows from neither, such as a causal mask, is merged, and all blocks then share it.
        with tf.control_dependencies(dys.values()):
            copies = list(map(tf.identity, inputs))
            earlier = [(v, tf.identity(x)) for v, x in state]
        with tf.GradientTape() as tape:
            tape.watch(copies)
            args, kwargs = _replaced(given, inputs, copies)
            with as_before(), keras.StatelessScope(earlier), replay():
                again = keras.tree.flatten(own(*args, **kwargs))
        found = tape.gradient([again[i] for i in dys], [*copies, *trained], list(dys.values()))
        return _after_the_inputs(found, len(inputs))

    results = [keras.tree.flatten(outputs)[i] for i in places]
    rerouted = _internals.with_other_gradient(results, [*inputs, *trained], gradients)
    return _replaced(outputs, results, rerouted)


def _after_the_inputs(gradients: list[Any], count: int) -> list[Any]:
    """Keeps a float vector's update until the inputs' gradients, which read it again, exist."""
    of_inputs = [g for g in gradients[:count] if isinstance(g, tf.Tensor)]
    with tf.control_dependencies(of_inputs):
        return gradients[:count] + [
            tf.identity(g) if isinstance(g, tf.Tensor) and not _is_ordered(g) else g
            for g in gradients[count:]
        ]


def _is_ordered(gradient: tf.Tensor) -> bool:
    """Whether a gradient is that of an integer product, which has waited for its own reads."""
    return notes.grid_of(gradient) is not None


def _replaced(structure: Any, old: Sequence[tf.Tensor], new: Sequence[tf.Tensor]) -> Any:
    """Puts the new tensors in the places of the old, with their masks and their logits."""
    for x, other in zip(old, new, strict=True):
        _internals.with_mask(other, _internals.mask_of(x))
        if (logits := _internals.logits_of(x)) is not None:
            _internals.set_logits(other, logits)
    others = dict(zip(map(id, old), new, strict=True))
    return keras.tree.map_structure(lambda x: others.get(id(x), x), structure)


class _Witness:
    """Hears a block's first run, and tells whether a second on the same inputs would equal it."""

    def __init__(self, block: keras.Layer, inputs: list[tf.Tensor]) -> None:
        variables = stored_variables(block.variables)
        self._variables = {id(h) for v in variables for h in _internals.handles(v)}
        self._inside, self._found = {id(x): x for x in inputs}, ""
        self._generators = _states_of_generators()

    def hear(self, type: str, inputs: Sequence[Any], _: Any, outputs: Sequence[tf.Tensor]) -> None:
        if _internals.has_state(type) and type not in _REPEATABLE:
            self._found = f"their op {type} may give other results when it runs again"
        for x in (x for x in inputs if isinstance(x, tf.Tensor) and id(x) not in self._inside):
            if x.dtype == tf.resource:
                if id(_internals.uncaptured(x)) not in self._variables:
                    self._found = "they use a variable or a seed that is not their own"
            elif _internals.is_on_a_tape(x):
                self._found = "they use a tensor that is not among their arguments"
        self._inside |= {id(y): y for y in outputs}

    def obstacle(self) -> str:
        self._inside = {}
        has_drawn = self._generators != _states_of_generators()
        return "they draw random numbers in Python" if has_drawn else self._found


def _states_of_generators() -> bytes:
    return pickle.dumps((random.getstate(), np.random.get_state()))
