"""Predicts the most memory that a process takes while `fit` trains a model on the CPU.

A step is traced into a graph that never runs. Its tensors are followed from the op that makes each
to the last that reads it. The rest is what the variables, the graph and the imports take.
"""

import itertools
import math
import sys
from collections.abc import Iterable
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals, backend
from tf_lowprec.backend import notes
from tf_lowprec.inspection import tracing
from tf_lowprec.measure import trace
from tf_lowprec.optimizers import gradients

# These were measured on Linux with TensorFlow 2.22. docs/large-models.md compares the results.
_RUNTIME, _KERAS_HUB, _PER_OP = 860 * 2**20, 130 * 2**20, 22 * 2**10
# TensorFlow's allocator cannot fill all gaps between the tensors.
_GAPS = 1.15
# Their results are their first input's bytes again, or have taken its place.
_VIEWS = {"Identity", "IdentityN", "Reshape", "ExpandDims", "Squeeze", "StopGradient"}
_IN_PLACE = {"LowprecRound", "LowprecCrossEntropyGradient", "ScatterNdNonAliasingAdd"}
_WITHOUT_BYTES = {"ReadVariableOp", "Empty"}


def predicted(model: keras.Model, specs: Any, held: int, keeps_gradients: bool) -> int:
    """Returns the peak in bytes.

    Args:
        model: The model, whose compiled loss is used if it is a sparse cross-entropy.
        specs: Those of a batch, of fixed sizes.
        held: The bytes of the variables, with those of the optimizer.
        keeps_gradients: Whether all float gradients exist at once, and not each until its update.
    """
    with _internals.scratch_graph(), _internals.tracing_a_step(True), backend.as_in_steps_of(model):
        x = keras.tree.map_structure(tracing.placeholder, specs)
        with tf.GradientTape() as tape:
            loss = _loss(model, x, model(x, training=True))
        found = tape.gradient(loss, model.trainable_weights)
        ends = [end for g in found if g is not None for end in _as_updated(g)]
        ops = tf.compat.v1.get_default_graph().get_operations()
        most = _most_alive(_needed(ops, ends), ends if keeps_gradients else [])
    imports = _RUNTIME + _KERAS_HUB * ("keras_hub" in sys.modules)
    return imports + held + int(_GAPS * most) + _PER_OP * (len(ops) + 12 * len(ends))


def _loss(model: keras.Model, x: Any, outputs: Any) -> tf.Tensor:
    """Traces the loss of one output over classes. Any other keeps about as much as a square."""
    loss = getattr(model, "loss", None)
    is_sparse = isinstance(loss, keras.losses.SparseCategoricalCrossentropy)
    if is_sparse and isinstance(outputs, tf.Tensor):
        return model.compute_loss(x, tf.zeros(outputs.shape[:-1], tf.int32), outputs)
    squares = (tf.reduce_sum(tf.cast(y * y, tf.float32)) for y in trace.floats(outputs))
    return sum(squares, tf.zeros(()))


def _as_updated(gradient: Any) -> list[tf.Tensor]:
    """Lists the tensors that an optimizer reads of a gradient."""
    whole, rows = gradients.dense_and_rows(gradient)
    if (note := notes.behind(whole, notes.InPieces)) is None:
        return [(notes.parts_of(gradient) or [gradients.values_of(gradient)])[0]]
    # The pieces wait for the rows that were looked up, which come last.
    waiting = [*note.waiting, *(values for values, _ in rows)]
    return tf.identity_n(waiting)[:1]


def _needed(ops: list[tf.Operation], ends: Iterable[tf.Tensor]) -> list[tf.Operation]:
    found, rest = set[tf.Operation](), [end.op for end in ends]
    while rest:
        if (op := rest.pop()) not in found:
            found.add(op)
            rest += [*(x.op for x in op.inputs), *op.control_inputs]
    return [op for op in ops if op in found]


def _most_alive(ops: list[tf.Operation], kept: list[tf.Tensor]) -> int:
    """Runs through the ops in their order, and finds the most bytes that exist at once."""
    owners: dict[int, int] = {}  # Each tensor's id leads to that of the one whose bytes it has.
    spans: dict[int, list[int]] = {}  # These are the first op, the last op and the bytes.
    kinds: dict[Any, tf.Operation] = {}
    equals: dict[int, int] = {}  # TensorFlow merges equal ops, such as each block's causal mask.
    for index, op in enumerate(ops):
        key = op.type, _attributes(op), *(equals.get(id(x), id(x)) for x in op.inputs)
        key += tuple(op.control_inputs)
        first = kinds.setdefault(key if op.inputs or op.type == "Const" else op, op)
        equals |= {id(y): id(own) for y, own in zip(op.outputs, first.outputs, strict=True)}
        if first is not op:
            owners |= {id(y): owners[equals[id(y)]] for y in op.outputs if equals[id(y)] in owners}
            continue
        for x in op.inputs:
            if (owner := owners.get(id(x))) is not None:
                spans[owner][1] = index
        for y in op.outputs if op.type not in _WITHOUT_BYTES else ():
            if op.type in _VIEWS | _IN_PLACE:
                if (owner := owners.get(id(op.inputs[y.value_index]))) is not None:
                    owners[id(y)] = owner
            elif op.type != "StridedSlice" or id(op.inputs[0]) in owners:
                owners[id(y)], spans[id(y)] = id(y), [index, index, _bytes(y)]
    for owner in filter(None, (owners.get(id(x)) for x in kept)):
        spans[owner][1] = len(ops) - 1
    changes = [0] * (len(ops) + 1)
    for start, last, size in spans.values():
        changes[start] += size
        changes[last + 1] -= size
    return max(itertools.accumulate(changes))


def _attributes(op: tf.Operation) -> tuple[bytes, ...]:
    return tuple(value.SerializeToString() for _, value in sorted(op.node_def.attr.items()))


def _bytes(y: tf.Tensor) -> int:
    """Counts a tensor's bytes. A native op does not say how many it keeps for its gradient."""
    if y.shape.is_fully_defined():
        return math.prod(y.shape) * y.dtype.size
    sizes = [x.shape.num_elements() or 0 for x in y.op.inputs]
    if y.dtype in (tf.int8, tf.int16) and y.op.type.startswith("Lowprec"):
        return max(sizes) * y.dtype.size * (2 if y.op.type == "LowprecGate" else 1)
    return max(sizes) // 8 if y.dtype == tf.uint8 else 0
