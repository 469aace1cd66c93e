"""A record of the ops in a layer's own code, from which a result can be computed in another way.

The ops run or are traced as they stand. `Record.resolved` then makes a second tensor with the same
meaning, through fused ops. A graph drops whatever only the first one needed.

A fused op skips the tensors inside it, and no gradient arrives at those. So if the user can reach
such a tensor, gradients go back through the ops as they were written.
"""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec import _internals, _scopes
from tf_lowprec.inspection import tree

DROPOUT = "Dropout"  # This is the type of a node whose inputs are `x`, a rate and a seed.
# `tf.custom_gradient` ends in one of these. To repeat the ops behind it would lose that gradient.
BARRIERS = frozenset(["Identity", "IdentityN"])
_is_repeatable = functools.cache(_internals.is_repeatable)
_open: contextvars.ContextVar["Record | None"] = contextvars.ContextVar("record", default=None)


@dataclasses.dataclass(eq=False)
class Node:
    """One op.

    Attributes:
        index: Its place in the order in which the ops ran.
        attribute: Gives an attribute by its name, or `None` for the default.
        repeat: Runs it on other inputs, if it is no stock op.
    """

    index: int
    type: str
    inputs: Sequence[Any]
    attribute: Callable[[str], Any]
    outputs: Sequence[tf.Tensor]
    repeat: Callable[..., list[tf.Tensor]] | None = None


# It returns the first output of the node by another route, or `None` if it does not know one.
Pattern = Callable[["Record", Node], tf.Tensor | None]


class Record:
    """Notes ops, and rewrites their results by its `patterns`.

    If it starts without any, `is_open_ended` is set, and it is given them as it goes.
    """

    def __init__(self, patterns: Sequence[Pattern] | None) -> None:
        self.patterns, self.is_open_ended = patterns or (), patterns is None
        self._graph = _internals.present_graph()
        self._nodes: dict[int, Node] = {}
        self._resolved: dict[int, tf.Tensor] = {}
        self._is_paused = False
        self.watched: list[Any] = []
        # These are the ids of the tensors that patterns have skipped, and that one is reading.
        self._skipped, self._read = set[int](), set[int]()
        self._detours: list[Callable[[], None]] = []
        self._is_undone = False

    def is_here(self) -> bool:
        """Whether ops now go where this record hears of them."""
        return not self._is_paused and _internals.present_graph() is self._graph

    def paused(self) -> contextlib.AbstractContextManager[object]:
        return _scopes.changed([self], "_is_paused", True)

    def note(
        self, type: str, inputs: Sequence[Any], attribute: Any, outputs: Any, repeat: Any = None
    ) -> None:
        if not self._is_paused and (repeat or type in BARRIERS or _is_repeatable(type)):
            # The lists are copied, because the op's caller may go on to change them.
            node = Node(len(self._nodes), type, list(inputs), attribute, list(outputs), repeat)
            self._nodes.update({id(y): node for y in outputs if id(y) not in self._nodes})

    def node_of(self, x: Any, *types: str) -> Node | None:
        """Returns the op that has made `x`, if it was noted and is of one of the given types."""
        node = self._nodes.get(id(x))
        return node if node is not None and (not types or node.type in types) else None

    def readers_of(self, tensors: Sequence[tf.Tensor], type: str) -> list[Node]:
        """Lists the ops of a type whose first input is one of these tensors."""
        keys = set(map(id, tensors))
        return [n for n in self._nodes.values() if n.type == type and id(n.inputs[0]) in keys]

    def behind(self, node: Node) -> list[Node]:
        """Lists the noted ops that lead to this one."""
        found, rest = dict[Node, None](), [node]
        while rest:
            new = [x for x in filter(None, map(self.node_of, rest.pop().inputs)) if x not in found]
            found |= dict.fromkeys(new)
            rest += new
        return list(found)

    def substitute(self, x: tf.Tensor, other: tf.Tensor) -> None:
        """Makes `x` resolve to `other`."""
        self._resolved[id(x)] = other

    def resolved(self, structure: Any) -> Any:
        """Returns a sublayer's arguments as the patterns compute them."""
        found = self._all_resolved(structure, self.watched)
        if not _internals.is_recording() or _internals.in_stock_step():
            return _packed(structure, found)
        with self.paused():
            return _packed(
                structure, list(map(self._with_detour, keras.tree.flatten(structure), found))
            )

    def result(self, structure: Any, kept: Callable[[], list[Any]]) -> Any:
        """Returns the code's result as the patterns compute it. `kept` lists what it has stored."""
        if not _internals.is_recording() or _internals.in_stock_step():
            return _packed(structure, self._all_resolved(structure, self.watched))
        self._all_resolved(structure, [])
        returned = [x for x in keras.tree.flatten(structure) if id(x) in self._skipped]
        reached = returned + self.watched + (kept() if self._skipped else [])
        return _packed(structure, self._all_resolved(structure, reached))

    def _all_resolved(self, structure: Any, reached: list[Any]) -> list[Any]:
        """Resolves the leaves, unless a tensor that the user has `reached` would lose gradient."""
        leaves = keras.tree.flatten(structure)
        if self._is_undone:
            return leaves
        with self.paused():
            found = list(map(self.resolve, leaves))
        self._is_undone = any(
            (id(x) in self._skipped or self._resolved.get(id(x), x) is not x)
            and x.dtype.is_floating
            and _internals.may_need_gradient(x)
            for x in reached
        )
        for take in self._detours if self._is_undone else ():
            take()
        return leaves if self._is_undone else found

    def _with_detour(self, old: Any, new: Any) -> Any:
        """Lets the gradient of `new` be sent to `old` later, when the result shows the need."""
        if new is old or not new.dtype.is_floating:
            return new
        y, take = _internals.with_detour(new)
        self._detours.append(functools.partial(take, old))
        _internals.set_logits(y, _internals.logits_of(new))
        return _internals.with_mask(y, _internals.mask_of(new))

    def resolve(self, x: Any) -> Any:
        """Returns one tensor as the patterns compute it. The record has to be paused."""
        self._read.add(id(x))
        # A loop takes the place of recursion, because a chain of ops may be long.
        stack, tried = [x], set()
        while stack:
            node = self.node_of(stack[-1])
            if node is None or id(stack[-1]) in self._resolved:
                stack.pop()
            elif node in tried:
                self._finish(node, self._repeated(node))
            else:
                tried.add(node)
                if (y := self._by_pattern(node)) is not None:
                    self._finish(node, [y, *node.outputs[1:]])
                elif node.type not in BARRIERS:
                    stack += node.inputs
        return self._resolved.get(id(x), x)

    def transposed(self, x: tf.Tensor, order: Sequence[int]) -> tf.Tensor:
        """Transposes a tensor that is resolved. Two such steps in a row are merged into one."""
        if (node := self.node_of(x, "Transposed")) is not None:
            x, order = node.inputs[0], [node.inputs[1][axis] for axis in order]
        if list(order) == sorted(order):
            return x
        y = tf.transpose(x, order)
        self._nodes[id(y)] = Node(len(self._nodes), "Transposed", [x, order], lambda _: None, [y])
        self.substitute(y, y)
        return y

    def _by_pattern(self, node: Node) -> tf.Tensor | None:
        """Runs the first pattern that knows the node, and notes the tensors that it skips."""
        outer, self._read = self._read, set()
        found = (pattern(self, node) for pattern in self.patterns)
        y = next((y for y in found if y is not None), None)
        seen, self._read = self._read, outer
        rest = [] if y is None else [node.outputs[0]]
        while rest:
            for x in getattr(self.node_of(rest.pop()), "inputs", ()):
                if id(x) not in seen and self.node_of(x) and x.dtype.is_floating:
                    seen.add(id(x))
                    self._skipped.add(id(x))
                    rest.append(x)
        return y

    def _repeated(self, node: Node) -> Sequence[tf.Tensor]:
        inputs = [self._resolved.get(id(x), x) for x in node.inputs]
        if node.type in BARRIERS or all(a is b for a, b in zip(inputs, node.inputs, strict=True)):
            return node.outputs
        if node.type == "Transpose" and (order := static_value(node.inputs[1])) is not None:
            return [self.transposed(inputs[0], order.tolist())]
        if node.repeat is not None:
            return node.repeat(*inputs)
        return _internals.run_op(node.type, inputs, node.attribute)

    def _finish(self, node: Node, outputs: Sequence[tf.Tensor]) -> None:
        for old, new in zip(node.outputs, outputs, strict=True):
            self.substitute(old, new)
            if new is not old:
                new.set_shape(old.shape)
                _internals.with_mask(new, _internals.mask_of(old))
                if (logits := _internals.logits_of(old)) is not None:
                    _internals.set_logits(new, self.resolve(logits))


def present() -> Record | None:
    """Returns the record that hears of the ops which come next, if there is one."""
    found = _open.get()
    return found if found is not None and found.is_here() else None


def run(
    patterns: Sequence[Pattern] | None, function: Callable[..., Any], /, *args: Any, **kwargs: Any
) -> Any:
    """Calls a function under a new record, and returns its resolved result.

    Without any pattern nothing is recorded. `None` stands for patterns that are yet to be set.
    """
    if patterns is not None and not patterns:
        return function(*args, **kwargs)
    record = Record(patterns)
    hearing = _internals.on_each_op(record.note)
    with _scopes.holding(_open, record), hearing, _internals.noting_watched(record.watched):
        result = function(*args, **kwargs)
    return record.result(result, functools.partial(_kept_by, function))


def _kept_by(function: Any) -> list[Any]:
    """Lists the tensors that the layer of this method, or a sublayer, holds in an attribute."""
    layer = getattr(function, "__self__", None)
    layers = tree.layers_in(layer) if isinstance(layer, keras.Layer) else []
    values = [value for each in layers for _, value in _internals.user_attributes(each)]
    return [x for x in keras.tree.flatten(values) if isinstance(x, tf.Tensor)]


def _packed(structure: Any, leaves: list[Any]) -> Any:
    if all(new is old for new, old in zip(leaves, keras.tree.flatten(structure), strict=True)):
        return structure
    return keras.tree.pack_sequence_as(structure, leaves)


def apart(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Calls a function on resolved arguments, and keeps its ops out of the present record."""
    if (record := present()) is None:
        return function(*args, **kwargs)
    args, kwargs = record.resolved((args, kwargs))
    with record.paused():
        return function(*args, **kwargs)


def static_value(x: Any) -> np.ndarray | None:
    """Returns the value of an op's input, if that is known and takes no gradient."""
    if not tf.is_tensor(x):
        return np.asarray(x)
    if not isinstance(x, tf.Tensor) or (x.dtype.is_floating and _internals.may_need_gradient(x)):
        return None
    value = tf.get_static_value(x)
    return None if value is None else np.asarray(value)


def is_axis(x: Any, axis: int, rank: int) -> bool:
    """Whether an op's input or attribute is known to name this axis, from either end."""
    value = static_value(x)
    return value is not None and value.size == 1 and value.item() in (axis, axis - rank)


def shape_of(x: Any) -> tf.TensorShape:
    """Returns the static shape of an op's input."""
    return tf.TensorShape(x.shape if tf.is_tensor(x) else np.shape(x))
