"""Recognizes attention among recorded ops: a product, a softmax, and a product with the values.

Between the products it knows the steps of `Scoring`, in that order. Anything else stays in float.
"""

import enum
import itertools
import math
import string
from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend import Scoring
from tf_lowprec.formats.layout import sizes_of
from tf_lowprec.layers.fusion.record import DROPOUT, Node, Record, shape_of, static_value
from tf_lowprec.layers.fusion.repeats import unrepeated

_PRODUCTS = frozenset(["Einsum", "BatchMatMul", "BatchMatMulV2", "BatchMatMulV3"])
_MATMUL = ("ij", "adj_x"), ("jk", "adj_y")
_AFTER_SOFTMAX = frozenset(["Mul", "RealDiv", "SelectV2", DROPOUT])
_BEFORE_SOFTMAX = frozenset(["Mul", "RealDiv", "Tanh", "AddV2", "Add", "Sub", "SelectV2"])
_MOST_STEPS = 8
Attend = Callable[[Scoring, list[tf.Tensor]], tf.Tensor]


class _Step(NamedTuple):
    """An op between the products. The scores or weights are its input number `place`."""

    node: Node
    place: int


class _Operand(NamedTuple):
    """A tensor with a letter for each axis."""

    x: tf.Tensor
    letters: str


def attention(attend: Attend, record: Record, node: Node) -> tf.Tensor | None:
    """A pattern for the second product of attention, which `attend` then computes."""
    second = _operands(record, node)
    for weights, v, result in (second, [second[1], second[0], second[2]]) if second else ():
        after, softmax = _way_back(record, weights.x, _AFTER_SOFTMAX, {"Softmax"})
        if softmax is None:
            continue
        ends = {*_PRODUCTS, "Reshape", "Transpose"}
        before, product = _way_back(record, softmax.inputs[0], _BEFORE_SOFTMAX, ends)
        first = product and _first_operands(record, product, weights.letters)
        axes = first and _Axes.of(first[0], first[1], v, weights.letters, result.letters)
        if product and axes and _fits(record, before, after):
            scores = [product.outputs[0], softmax.outputs[0]]
            scores += [step.node.outputs[0] for step in before + after]
            return _attended(attend, record, axes, before, after, scores)
    return None


def _operands(record: Record, node: Node) -> list[_Operand]:
    """Returns the two operands and the result of a product of float32 tensors, or else nothing."""
    if node.type == "Reshape":
        return _with_rows_apart(record, node)
    tensors = [*node.inputs, node.outputs[0]]
    if node.type not in _PRODUCTS or len(tensors) != 3:
        return []
    if not all(
        isinstance(x, tf.Tensor) and x.dtype == tf.float32 and x.shape.rank for x in tensors
    ):
        return []
    if node.type == "Einsum":
        equation = tf.compat.as_str(node.attribute("equation"))
    else:
        a, b = (pair[:: -1 if node.attribute(name) else 1] for pair, name in _MATMUL)
        equation = f"...{a},...{b}->...ik"
    unused = "".join(a for a in string.ascii_letters if a not in equation)
    found = []
    for x, part in zip(tensors, equation.replace("->", ",").split(","), strict=True):
        # An ellipsis stands for the last of the axes that the longest one has.
        elided = unused[len(unused) - (x.shape.rank - len(part.replace("...", ""))) :]
        found.append(_Operand(x, part.replace("...", elided)))
    return found if all(len(set(own)) == len(own) for _, own in found) else []


def _with_rows_apart(record: Record, node: Node) -> list[_Operand]:
    """Does what `_operands` does where two axes were merged for a product, and are split again.

    Keras writes the einsums of grouped queries in this way.
    """
    product = record.node_of(node.inputs[0], *_PRODUCTS)
    found = _operands(record, product) if product else []
    if not found or (merging := record.node_of(found[0].x, "Reshape")) is None:
        return []
    (a, b, y), whole, result = found, merging.inputs[0], node.outputs[0]
    if a.letters[:-1] != y.letters[:-1] or len(a.letters) < 3 or a.letters[-2] in b.letters:
        return []
    if not _same_sizes(shape_of(whole)[:-1], result.shape[:-1]):
        return []
    for apart, merged in ((whole.shape, a.x.shape), (result.shape, y.x.shape)):
        if not _same_sizes(apart[:-3] + apart[-1:], merged[:-2] + merged[-1:]):
            return []
        if None in apart[1:-2] or None in merged[1:-2]:
            return []
    first, last = (f"{own[:-2]}+{own[-2:]}" for own in (a.letters, y.letters))
    return [_Operand(whole, first), b, _Operand(result, last)]


def _way_back(
    record: Record, x: tf.Tensor, through: frozenset[str], ends: set[str], most: int = _MOST_STEPS
) -> tuple[list[_Step], Node | None]:
    """Finds ops that keep the shape of `x` and lead to it from one of the `ends`, in order."""
    node = record.node_of(x)
    if node is None or node.type in ends:
        return [], node
    for place, given in enumerate(node.inputs if node.type in through and most else ()):
        if tf.is_tensor(given) and given.dtype == x.dtype and _same_sizes(given.shape, x.shape):
            steps, end = _way_back(record, given, through, ends, most - 1)
            if end is not None:
                return [*steps, _Step(node, place)], end
    return [], None


def _same_sizes(a: tf.TensorShape, b: tf.TensorShape) -> bool:
    return a.rank is not None and a.rank == b.rank and a.is_compatible_with(b)


def _first_operands(record: Record, node: Node, letters: str) -> list[_Operand]:
    """Returns the queries and the keys, in the letters that the second product gives the scores."""
    scores = _untransposed(record, _Operand(node.outputs[0], letters))
    operands = _operands(record, record.node_of(scores.x) or node)
    if not operands:
        return []
    names = dict(zip(operands[2].letters, scores.letters, strict=True))
    found = [_Operand(x, "".join(names.get(a, "_") for a in own)) for x, own in operands[:2]]
    summed = [set(own) - names.keys() for _, own in operands[:2]]
    return found[:: -1 if letters[-1] in found[0].letters else 1] if summed[0] == summed[1] else []


def _untransposed(record: Record, operand: _Operand) -> _Operand:
    node = record.node_of(operand.x, "Transpose")
    if node is None or (order := static_value(node.inputs[1])) is None:
        return operand
    letters = dict(zip(order.tolist(), operand.letters, strict=True))
    return _untransposed(
        record, _Operand(node.inputs[0], "".join(letters[i] for i in sorted(letters)))
    )


class _Axes(NamedTuple):
    """The operands of attention, and the letters of each kind of axis. The depth is "_"."""

    q: _Operand
    k: _Operand
    v: _Operand
    result: str
    samples: str
    heads: str
    key_heads: str
    query: str
    key: str

    @classmethod
    def of(cls, q: _Operand, k: _Operand, v: _Operand, scores: str, result: str) -> "_Axes | None":
        depth = "".join(set(v.letters) - set(scores))
        if len(scores) < 3 or len(depth) != 1:
            return None
        v, result = _Operand(v.x, v.letters.replace(depth, "_")), result.replace(depth, "_")
        samples, heads, query, key = scores[0], scores[1:-2], scores[-2], scores[-1]
        key_heads = heads[: len(k.letters) - 3]
        of_queries, of_keys = sorted(f"{scores[:-1]}_"), sorted(f"{samples}{key_heads}{key}_")
        wanted = [of_queries, of_queries, of_keys, of_keys]
        if list(map(sorted, (q.letters, result, k.letters, v.letters))) != wanted:
            return None
        sizes = [dict(zip(x.letters, x.x.shape, strict=True)) for x in (q, k, v)]
        # The queries must not be the ones that are broadcast, and the heads have to be counted.
        is_known = all(sizes[0][a] for a in heads + "_") and sizes[1]["_"] == sizes[0]["_"]
        is_broadcast = any(sizes[0][a] == 1 != x[a] for a in samples + key_heads for x in sizes[1:])
        if not (is_known and sizes[2]["_"]) or is_broadcast:
            return None
        return cls(q, k, v, result, samples, heads, key_heads, query, key)


class _Role(enum.Enum):
    """What a step does to the scores or the weights."""

    SCALE = enum.auto()
    CAP = enum.auto()  # A tanh.
    BIAS = enum.auto()
    FILL = enum.auto()  # It puts a constant where a mask is false.
    CLEAR = enum.auto()  # The same, with zero.
    KEEP = enum.auto()  # It multiplies by a mask.
    DROPOUT = enum.auto()


def _role(record: Record, step: _Step) -> _Role | None:
    node, place = step
    other = node.inputs[1 - place] if len(node.inputs) == 2 else None
    if node.type in ("Tanh", DROPOUT):
        return _Role.CAP if node.type == "Tanh" else _Role.DROPOUT
    if node.type == "SelectV2":
        fill = _filling(record, node.inputs[3 - place])
        return None if fill is None else _Role.CLEAR if static_value(fill) == 0 else _Role.FILL
    if place == 1 and node.type in ("RealDiv", "Sub"):
        return None
    if node.type in ("AddV2", "Add", "Sub"):
        return _Role.BIAS
    if node.type == "Mul" and _as_mask(record, other) is not None:
        return _Role.KEEP
    return _Role.SCALE if _is_fixed_scalar(other) else None


def _fits(record: Record, before: list[_Step], after: list[_Step]) -> bool:
    """Whether the steps around the softmax come in an order that `Scoring` can express."""
    first, second = ([_role(record, step) for step in steps] for steps in (before, after))
    rest = list(itertools.dropwhile(lambda role: role in (_Role.SCALE, _Role.CAP), first))
    rest = list(itertools.dropwhile(lambda role: role is _Role.BIAS, rest))
    fits = rest in ([], [_Role.FILL], [_Role.CLEAR])
    fits &= set(second) <= {_Role.SCALE, _Role.CLEAR, _Role.KEEP, _Role.DROPOUT}
    return fits and first.count(_Role.CAP) <= 1 and second.count(_Role.DROPOUT) <= 1


def _is_fixed_scalar(x: Any) -> bool:
    return shape_of(x).rank == 0 and not (tf.is_tensor(x) and _internals.may_need_gradient(x))


def _filling(record: Record, x: Any) -> Any:
    """Returns the scalar that all of `x` holds, or `None`."""
    if (node := record.node_of(x, "Fill", "ZerosLike")) is not None:
        x = node.inputs[1] if node.type == "Fill" else 0.0
    return x if _is_fixed_scalar(x) else None


def _as_mask(record: Record, x: Any) -> tf.Tensor | None:
    """Returns the booleans from which `x` was cast, if it was."""
    node = record.node_of(x, "Cast")
    return node.inputs[0] if node and getattr(node.inputs[0], "dtype", None) == tf.bool else None


def _smaller_mask(record: Record, mask: tf.Tensor) -> tf.Tensor:
    """Leaves out an `and` with a tensor that is all true, which only broadcasts."""
    if (node := record.node_of(mask, "LogicalAnd")) is None:
        return record.resolve(mask)
    parts = [x for x in node.inputs if not _is_all_true(record, x)] or node.inputs[:1]
    parts = [tf.convert_to_tensor(_smaller_mask(record, x)) for x in parts]
    return parts[0] if len(parts) == 1 else parts[0] & parts[1]


def _is_all_true(record: Record, x: Any) -> bool:
    node = record.node_of(x, "Fill", "OnesLike")
    if node is not None and node.type == "OnesLike":
        return True
    value = static_value(node.inputs[1] if node else x)
    return value is not None and bool(value.all())


def _before_repeats(record: Record, axes: _Axes) -> list[_Operand]:
    """Returns the keys and values as they were before `tf.repeat` gave them the queries' heads.

    It returns nothing unless both were repeated alike.
    """
    if len(axes.heads) != 1 or axes.key_heads != axes.heads:
        return []
    found, counts = [], set()
    for x, letters in (_untransposed(record, operand) for operand in (axes.k, axes.v)):
        axis = letters.index(axes.heads)
        if (source := unrepeated(record, x, axis)) is None:
            return []
        found.append(_Operand(source, letters))
        counts.add((source.shape[axis], x.shape[axis]))
    heads = axes.q.x.shape[axes.q.letters.index(axes.heads)]
    return found if len(counts) == 1 and counts.pop()[1] == heads else []


def _attended(
    attend: Attend,
    record: Record,
    axes: _Axes,
    before: list[_Step],
    after: list[_Step],
    scores: list[tf.Tensor],
) -> tf.Tensor:
    """Brings the operands into the shapes that `Scoring` describes, and the result back."""

    def arranged(operand: _Operand, letters: str) -> tf.Tensor:
        x, own = _untransposed(record, operand)
        return record.transposed(record.resolve(x), list(map(own.index, letters)))

    of_queries = f"{axes.samples}{axes.query}{axes.heads}_"
    q = arranged(axes.q, of_queries)
    shared = _before_repeats(record, axes)
    k, v = (
        arranged(x, f"{axes.samples}{axes.key}{axes.key_heads}_")
        for x in shared or (axes.k, axes.v)
    )
    samples, queries, *heads, _ = sizes_of(q)
    keys = sizes_of(k)[1]
    # A float product that is read for its shape alone would still have to be computed.
    for node in record.readers_of(scores, "Shape"):
        shape = tf.stack([samples, *heads, queries, keys])
        record.substitute(node.outputs[0], tf.cast(shape, node.outputs[0].dtype))

    def merged(x: tf.Tensor, length: Any, own_heads: list[int]) -> tf.Tensor:
        wanted = [samples, length, *own_heads, x.shape[-1]]
        if x is not q and not (x.shape.is_fully_defined() and list(x.shape) == wanted):
            x = tf.broadcast_to(x, wanted)
        flat = [samples, length, math.prod(own_heads), x.shape[-1]]
        return x if len(own_heads) == 1 else tf.reshape(x, flat)

    def over_scores(x: Any) -> tf.Tensor:
        x = tf.convert_to_tensor(x, dtype_hint=tf.float32)
        x = x[(None,) * (len(heads) + 3 - x.shape.rank)] if x.shape.rank < len(heads) + 3 else x
        if len(heads) == 1:
            return x
        first, *own, rows, columns = sizes_of(x)
        own = [1] * len(heads) if all(n == 1 for n in x.shape[1:-2]) else heads
        x = tf.broadcast_to(x, [first, *own, rows, columns])
        return tf.reshape(x, [first, math.prod(own), rows, columns])

    key_heads = [k.shape[2]] if shared else heads[: len(axes.key_heads)]
    operands = [merged(q, queries, heads), merged(k, keys, key_heads), merged(v, keys, key_heads)]
    y = attend(_scoring(record, before, after, over_scores), operands)
    y = y if len(heads) == 1 else tf.reshape(y, [samples, queries, *heads, v.shape[-1]])
    return record.transposed(y, list(map(of_queries.index, axes.result)))


def _scoring(
    record: Record, before: list[_Step], after: list[_Step], over_scores: Callable[..., tf.Tensor]
) -> Scoring:
    """Gathers the steps' other inputs, of which `_fits` has checked the order."""
    found: dict[str, Any] = {}

    def join(name: str, value: Any, how: Callable[..., Any]) -> None:
        found[name] = how(found[name], value) if name in found else value

    for step in before + after:
        (node, place), role, is_after = step, _role(record, step), any(step is s for s in after)
        other = node.inputs[1 - place] if len(node.inputs) == 2 else None
        if role is _Role.CAP:
            found["cap"] = 1.0
        elif role is _Role.DROPOUT:
            found["dropout"] = node.inputs[1], node.inputs[2]
        elif role is _Role.SCALE:
            factor = tf.cast(record.resolve(other), tf.float32)
            name = "gain" if is_after else "cap" if "cap" in found else "scale"
            join(name, factor if node.type == "Mul" else 1 / factor, tf.multiply)
        elif role is _Role.BIAS:
            bias = over_scores(record.resolve(other))
            join("bias", -bias if node.type == "Sub" else bias, tf.add)
        else:
            is_factor = role is _Role.KEEP
            mask = _smaller_mask(record, _as_mask(record, other) if is_factor else node.inputs[0])
            mask = over_scores(~mask if not is_factor and place == 2 else mask)
            join("keeps" if is_after else "mask", mask, tf.logical_and)
            if not is_after:
                found["fill"] = record.resolve(_filling(record, node.inputs[3 - place]))
    return Scoring(**found)
