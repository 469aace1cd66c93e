"""Recognizes activations, gates and normalization among recorded ops, by what they compute.

A formula is a few elementwise ops and means that lead from one tensor to another. It is evaluated
in NumPy, with its derivative, and compared with each known function. Its ops are smooth, so
agreement on many points is agreement everywhere.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tf_lowprec import _internals, backend
from tf_lowprec.layers.fusion import sizes
from tf_lowprec.layers.fusion.fused import ACTIVATIONS, SILU, erf, sigmoid
from tf_lowprec.layers.fusion.record import BARRIERS, Node, Record, shape_of, static_value

_MOST_STEPS, _NUDGE = 32, 1e-6
# A constant may matter only for tiny or huge inputs, so formulas are tried at all these scales.
# Their squares span the range of float32.
_SCALES = 10.0 ** np.arange(-24, 19, 3)
_MOST_CHANNELS = 1 << 16  # Trying a longer normalization would take more memory than it saves.


# Every known function has one of these ops.
_TELLING: dict[str, Any] = {"Erf": erf, "Erfc": lambda x: 1 - erf(x), "Tanh": np.tanh}
_TELLING |= {"Sigmoid": sigmoid, "Mean": np.mean, "Sum": np.sum}
_OPS: dict[str, Any] = _TELLING | {
    "Mul": np.multiply,
    "AddV2": np.add,
    "Add": np.add,
    "Sub": np.subtract,
}
_OPS |= {"RealDiv": np.divide, "Neg": np.negative, "Square": np.square, "Pow": np.power}
_OPS |= {"Sqrt": np.sqrt, "Rsqrt": lambda x: x**-0.5, "Reciprocal": np.reciprocal}
_OPS |= {"SquaredDifference": lambda a, b: (a - b) ** 2, "StopGradient": np.copy}
_OPS |= {"Maximum": np.maximum}
# An op's type, and for each input its kind and a value: "step" or "vector" with an index, "source",
# or "constant" with a number. A reduction has its axes and `keep_dims` in place of the second.
Step = tuple[str, tuple[Any, ...]]


class _Formula(NamedTuple):
    source: tf.Tensor
    vectors: list[tf.Tensor]  # These are parameters along the last axis.
    steps: tuple[Step, ...]


class _Normalization(NamedTuple):
    is_centred: bool
    epsilon: float
    gamma: int | None  # This and `beta` are indices of the formula's vectors.
    beta: int | None


def activation(record: Record, node: Node) -> tf.Tensor | None:
    """A pattern for GELU and SiLU."""
    known, x = _curve(record, node) if sizes.is_worth_it(node.outputs[0]) else (None, None)
    return None if known is None else backend.current().activate(known, record.resolve(x))


def through_silu(record: Record, node: Node) -> tf.Tensor | None:
    """A pattern that lets others look behind TensorFlow's SiLU, which has a custom gradient."""
    known, x = _curve(record, node) if node.type in BARRIERS else (None, None)
    return None if known is None else known.function(record.resolve(x))


def gate(record: Record, node: Node) -> tf.Tensor | None:
    """A pattern for a tensor times a curved activation, or times the result of another layer."""
    y = node.outputs[0]
    if node.type != "Mul" or not sizes.is_worth_it(y) or not y.shape[-1]:
        return None
    if not all(_is_like(x, y) and _internals.may_need_gradient(x) for x in node.inputs):
        return None
    for first, other in (node.inputs, node.inputs[::-1]):
        known, x = _curve(record, record.node_of(first))
        if known is not None or not (first is other or any(map(record.node_of, node.inputs))):
            pair = [record.resolve(first if known is None else x), record.resolve(other)]
            if not y.shape.is_fully_defined():  # A size that is not known may be 1 in one of them.
                shape = tf.broadcast_dynamic_shape(*map(tf.shape, pair))
                pair = [tf.ensure_shape(tf.broadcast_to(x, shape), y.shape) for x in pair]
            return backend.current().gate(known, *pair)
    return None


def normalization(record: Record, node: Node) -> tf.Tensor | None:
    """A pattern for layer and RMS normalization along the last axis, with its scale and offset."""
    for x, vectors, steps in _formulas(record, node) if sizes.is_worth_it(node.outputs[0]) else ():
        size = x.shape[-1]
        is_short = size and size <= _MOST_CHANNELS
        if found := is_short and _as_normalization(steps, len(vectors), x.shape.rank, size):
            gamma, beta = (
                tf.fill([size], default) if i is None else tf.reshape(vectors[i], [size])
                for i, default in ((found.gamma, 1.0), (found.beta, 0.0))
            )
            options = found.epsilon, found.is_centred
            return backend.current().layer_norm(record.resolve(x), gamma, beta, *options)
    return None


def _curve(record: Record, node: Node | None) -> tuple[backend.Activation | None, Any]:
    """Returns the activation that ends in this node and its input, or `None` for both."""
    # TensorFlow gives its SiLU a custom gradient, which is the true one.
    is_custom = node is not None and node.type in BARRIERS
    node = record.node_of(node.inputs[0], "Mul") if node is not None and is_custom else node
    for x, vectors, steps in _formulas(record, node):
        known = None if vectors else _as_curve(steps, x.shape.rank)
        if known is SILU if is_custom else known:
            return known, x
    return None, None


def _is_like(x: Any, y: tf.Tensor) -> bool:
    return sizes.is_float32(x) and x.shape.rank is not None and list(x.shape) == list(y.shape)


def _formulas(record: Record, root: Node | None) -> Iterator[_Formula]:
    """Goes back from a node, and yields a formula whenever it all comes from a single tensor."""
    if root is None or root.type not in _OPS or not sizes.is_float32(y := root.outputs[0]):
        return
    if not y.shape.rank:
        return
    nodes: list[Node] = []
    sources, vectors, constants = {id(y): y}, dict[int, tf.Tensor](), dict[int, Any]()
    while len(nodes) < _MOST_STEPS:
        made = filter(None, map(record.node_of, sources.values()))
        node = max(made, key=lambda node: node.index, default=None)
        if node is None or node.type not in _OPS or _has_kink(node, y):
            return
        nodes.insert(0, node)
        del sources[id(node.outputs[0])]
        for place, x in enumerate(node.inputs):
            shape = shape_of(x)
            is_axes = place == 1 and node.type in ("Mean", "Sum")
            if is_axes or shape.rank == 0:
                if (value := static_value(x)) is None:
                    return
                constants[id(x)] = tuple(value.ravel().tolist())
            elif (
                not _is_like(x, y)
                and shape.rank
                and shape.num_elements() == y.shape[-1] == shape[-1]
            ):
                vectors[id(x)] = x
            else:
                sources[id(x)] = x
        (x, *others), is_telling = [*sources.values(), None], any(n.type in _TELLING for n in nodes)
        if others == [None] and _is_like(x, y) and is_telling and len(vectors) <= 2:
            yield _Formula(x, list(vectors.values()), _steps(nodes, list(vectors), constants))


def _has_kink(node: Node, y: tf.Tensor) -> bool:
    """Whether the op is a maximum, and not only one that keeps a variance from falling below 0."""
    if node.type != "Maximum":
        return False
    floor = static_value(node.inputs[1])
    return floor is None or bool(floor.any()) or _is_like(node.outputs[0], y)


def _steps(nodes: list[Node], vectors: list[int], constants: dict[int, Any]) -> tuple[Step, ...]:
    kinds: dict[int, Any] = {key: ("constant", value) for key, value in constants.items()}
    kinds |= {key: ("vector", i) for i, key in enumerate(vectors)}
    kinds |= {id(node.outputs[0]): ("step", i) for i, node in enumerate(nodes)}

    def step(node: Node) -> Step:
        inputs = [kinds.get(id(x), ("source", 0)) for x in node.inputs]
        if node.type in ("Mean", "Sum"):
            inputs[1] = "axes", (inputs[1][1], bool(node.attribute("keep_dims")))
        return node.type, tuple(inputs)

    return tuple(map(step, nodes))


def _evaluated(steps: tuple[Step, ...], x: Any, vectors: Any, held: Any = None) -> list[np.ndarray]:
    """Returns the result of each step. Behind a stopped gradient, that is the one in `held`."""
    found: list[np.ndarray] = []
    known = {"source": [x], "vector": vectors, "step": found}
    for type, inputs in steps:
        values = [known[kind][at] if kind in known else at for kind, at in inputs]
        if type in ("Mean", "Sum"):
            found.append(_OPS[type](values[0], values[1][0], keepdims=values[1][1]))
        elif type == "StopGradient" and held is not None:
            found.append(held[len(found)])
        else:
            found.append(
                _OPS[type](*(np.squeeze(v) if isinstance(v, tuple) else v for v in values))
            )
    return found


def _agrees(steps: tuple[Step, ...], function: Any, x: np.ndarray, vectors: Any = ()) -> bool:
    """Whether a formula has the function's values, and its derivative in a random direction.

    Errors are relative to the result, or to the input where a curve has gone to zero.
    """
    rng = np.random.default_rng(0)
    moved = [v + _NUDGE * np.abs(v) * rng.normal(size=v.shape) for v in (x, *vectors)]
    with np.errstate(all="ignore"):
        try:
            held = _evaluated(steps, x, vectors)
            y, change = held[-1], _evaluated(steps, moved[0], moved[1:], held)[-1] - held[-1]
        except ValueError:  # Its shapes fit only those of the real tensors.
            return False
        wanted = function(x, *vectors)
        pairs = (y, wanted), (change / _NUDGE, (function(*moved) - wanted) / _NUDGE)
        reduces = any(type in ("Mean", "Sum") for type, _ in steps)
        size = np.abs(wanted).max(-1, keepdims=True) if reduces else np.minimum(np.abs(x), 1)
        return y.shape == x.shape and all(
            (np.abs(a - b) <= 1e-5 * (size + np.abs(b))).all() for a, b in pairs
        )


@functools.lru_cache(1024)
def _as_curve(steps: tuple[Step, ...], rank: int) -> backend.Activation | None:
    if any(type in ("Mean", "Sum") for type, _ in steps):
        return None
    x = np.concatenate([np.sinh(np.linspace(-6, 6, 240)), _SCALES, -_SCALES])
    x = x.reshape([1] * (rank - 1) + [-1])
    return next((known for known, f in ACTIVATIONS.items() if f and _agrees(steps, f, x)), None)


@functools.lru_cache(1024)
def _as_normalization(
    steps: tuple[Step, ...], count: int, rank: int, size: int
) -> _Normalization | None:
    if rank < 2 or not any(type in ("Mean", "Sum") for type, _ in steps):
        return None
    rng, scales = np.random.default_rng(0), _SCALES.reshape(-1, *[1] * (rank - 1))
    x = rng.normal(0.5, size=(len(scales), *[2] * (rank - 2), size)) * scales
    vectors = list(rng.normal(size=(count, size)))
    constants = {at[0] for _, inputs in steps for kind, at in inputs if kind == "constant"}
    roles = {p[:2] for p in itertools.permutations([*range(count), *[None] * (2 - count)])}
    for is_centred, epsilon, pair in itertools.product((True, False), {0.0, *constants}, roles):
        found = _Normalization(is_centred, epsilon, *pair)
        if 0 <= epsilon < 1 and _agrees(steps, functools.partial(_normalized, found), x, vectors):
            return found
    return None


def _normalized(how: _Normalization, x: np.ndarray, *vectors: np.ndarray) -> np.ndarray:
    x = x - x.mean(-1, keepdims=True) if how.is_centred else x
    y = x / np.sqrt(np.mean(x * x, -1, keepdims=True) + how.epsilon)
    y = y if how.gamma is None else y * vectors[how.gamma]
    return y if how.beta is None else y + vectors[how.beta]
