"""Recognizes normalization layers, other people's among them, by what they compute."""

import contextlib
import dataclasses
import inspect
import re
import weakref
from collections.abc import Iterator
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.inspection import layouts, tracing, tree

_STOCK = (
    keras.layers.BatchNormalization,
    keras.layers.GroupNormalization,
    keras.layers.LayerNormalization,
    keras.layers.RMSNormalization,
    keras.layers.UnitNormalization,
)
_FUSED = frozenset(["FusedBatchNorm", "FusedBatchNormV2", "FusedBatchNormV3"])
_STATISTICS = frozenset(["Mean", "Sum", "EuclideanNorm"])
_DIVISIONS = frozenset(["Rsqrt", "Sqrt", "Pow", "RealDiv", "DivNoNan", "Reciprocal"])
_PRODUCTS = re.compile("MatMul|Einsum|Conv[23]D|Conv2d|^Conv$")
# For a layer that cannot be traced: "RMSNorm" and "Normalization", but not "NormalNoise".
_NAME = re.compile("norm(?!al(?!i[sz]))", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class _Finding:
    normalizes: bool
    over_positions: bool = False


_findings: weakref.WeakKeyDictionary[keras.Layer, tuple[Any, _Finding]] = (
    weakref.WeakKeyDictionary()
)


def is_stock(layer: keras.Layer) -> bool:
    return isinstance(layer, _STOCK)


def is_normalization(layer: keras.Layer) -> bool:
    """Whether the layer is one of Keras's, or has only vectors for weights and divides its input
    by a statistic."""
    return is_stock(layer) or _examined(layer).normalizes


def is_over_positions(layer: keras.Layer) -> bool:
    """Whether it normalizes over more than one vector: batch, group or instance normalization."""
    if isinstance(layer, keras.layers.BatchNormalization | keras.layers.GroupNormalization):
        return True
    if is_stock(layer):
        return isinstance(layer.axis, list | tuple) and len(layer.axis) > 1
    return _examined(layer).over_positions


def carry_over(old: keras.Layer, new: keras.Layer) -> None:
    """Spares a layer's copy the trace that the layer has had."""
    if old in _findings:
        _findings[new] = _findings[old]


def _examined(layer: keras.Layer) -> _Finding:
    weights = _internals.own_weights(layer)
    if (
        not weights
        or type(layer).__module__.startswith("keras.")
        or any(layouts.is_matrix(w) or "int" in w.dtype for w in weights)
        or any(_internals.own_weights(inner) for inner in tree.layers_in(layer)[1:])
    ):
        return _Finding(False)
    state = layer.built, len(weights)
    if layer not in _findings or _findings[layer][0] != state:
        _findings[layer] = state, _examine(layer)
    return _findings[layer][1]


def _examine(layer: keras.Layer) -> _Finding:
    for shape in _input_shapes(layer):
        # A stand-in has none of our hooks, and takes whatever the call writes to attributes.
        stand_in: Any = object.__new__(type(layer))
        vars(stand_in).update(vars(layer))
        takes_training = "training" in inspect.signature(type(layer).call).parameters
        with contextlib.suppress(Exception), tracing.in_float():
            x = tracing.placeholder(tf.TensorSpec(shape))
            y = type(layer).call(stand_in, x, **({"training": True} if takes_training else {}))
            return _read(x, y, has_statistics=bool(_float_state(layer)))
    named = bool(_NAME.search(type(layer).__name__))
    return _Finding(named, over_positions=named)


def _input_shapes(layer: keras.Layer) -> Iterator[tuple[int | None, ...]]:
    """The shape that built the layer, then guesses from the length of its weights."""
    built = _internals.build_shape(layer)
    if isinstance(built, tuple | list) and all(n is None or isinstance(n, int) for n in built):
        yield tuple(built)
    size = max(n for w in _internals.own_weights(layer) for n in (1, *w.shape))
    yield from [(2, 3, size), (2, 3, 3, size), (2, size, 3, 3), (2, size)]


def _float_state(layer: keras.Layer) -> list[keras.Variable]:
    return [v for v in _internals.own_state(layer) if "float" in v.dtype]


def _read(x: tf.Tensor, y: Any, has_statistics: bool) -> _Finding:
    operations = x.graph.get_operations()
    nested = {n.op for f in x.graph.as_graph_def().library.function for n in f.node_def}
    types = {op.type for op in operations} | nested
    divides = (has_statistics or types & _STATISTICS) and types & _DIVISIONS
    same_shape = isinstance(y, tf.Tensor) and y.shape.is_compatible_with(x.shape)
    if not same_shape or not (divides or types & _FUSED) or any(map(_PRODUCTS.search, types)):
        return _Finding(False)
    reductions = [op for op in operations if op.type in _STATISTICS]
    along_vectors = reductions and all(_reduces_last_axis(op, x.shape) for op in reductions)
    return _Finding(True, over_positions=not along_vectors)


def _reduces_last_axis(op: tf.Operation, shape: tf.TensorShape) -> bool:
    axes = tf.get_static_value(op.inputs[1])
    if axes is None or not op.inputs[0].shape[:-1].is_compatible_with(shape[:-1]):
        return False
    return {int(axis) % shape.rank for axis in axes.ravel()} == {shape.rank - 1}
