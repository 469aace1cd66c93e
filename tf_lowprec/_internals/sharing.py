"""Keeps a traced graph small, by making each of its constants and sizes only once.

Two fifths of a transformer's ops are such repeats. TensorFlow merges them too, but only after it
has stored, converted and inlined them all, and the Python graph keeps them for good.
"""

import contextlib
import inspect
from collections.abc import Iterator
from typing import Any

import tensorflow as tf

from tf_lowprec._internals.tapes import present_graph

_SOURCES = frozenset(["Const", "Shape"])
_ON_SIZES = frozenset(["StridedSlice", "Pack", "Unpack", "ConcatV2", "Mul", "AddV2", "Sub", "Prod"])


@contextlib.contextmanager
def sharing_sizes() -> Iterator[None]:
    """Makes the graph that is being traced return its earlier op for an equal one.

    That holds only for integer scalars and vectors, which no tape tells apart.
    """
    graph: Any = present_graph()
    if graph is None or not inspect.ismethod(graph._create_op_internal):
        yield
        return
    create, ops, shared = graph._create_op_internal, dict[Any, tf.Operation](), set[int]()

    def create_once(type: str, inputs: Any, *args: Any, **kwargs: Any) -> tf.Operation:
        is_size = type in _SOURCES or (type in _ON_SIZES and shared.issuperset(map(id, inputs)))
        if not (is_size and _is_small(kwargs.get("attrs"))):
            return create(type, inputs, *args, **kwargs)
        attributes = ((name, x.SerializeToString()) for name, x in kwargs["attrs"].items())
        op = ops.get(key := (type, *map(id, inputs), *attributes))
        # What reads an earlier op takes on the control dependencies that are open now.
        if op is None:
            op = create(type, inputs, *args, **kwargs)
            # The op holds its inputs, and so their ids, unless it has captured them.
            is_own = all(a is b for a, b in zip(inputs, op.inputs, strict=True))
            if is_own and not op.control_inputs:
                ops[key] = op
                shared.update(map(id, op.outputs))
        return op

    graph._create_op_internal = create_once
    try:
        yield
    finally:
        del graph._create_op_internal


def _is_small(attributes: Any) -> bool:
    """Whether these attributes are not those of a constant that has floats or several axes."""
    if attributes is None or "value" not in attributes:
        return attributes is not None
    value = attributes["value"].tensor
    sizes = [axis.size for axis in value.tensor_shape.dim]
    return sizes == [0] or (tf.as_dtype(value.dtype).is_integer and len(sizes) <= 1)
