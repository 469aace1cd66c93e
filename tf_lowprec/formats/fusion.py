"""Runs small pieces of arithmetic as single XLA kernels.

The pieces are compiled, not the whole step, because XLA's float convolutions are slow on CPUs.
XLA compiles once per shape, so free dimensions are padded with zeros to one of four sizes per
doubling. Zeros change no maximum and no sum.
"""

import contextlib
import contextvars
import functools
import math
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.native import library

# A tensor with fewer values is not worth a compilation of its own.
_SMALL = 2**14
# Stands in for `_traced` within `guarding_exports`.
_for_export: contextvars.ContextVar[Any] = contextvars.ContextVar("for_export", default=None)
_of_graphs: weakref.WeakKeyDictionary[tf.Graph, Any] = weakref.WeakKeyDictionary()


def run(function: Callable[..., Any], *tensors: Any, jit: bool = True, **static: Hashable) -> Any:
    """`function(*tensors, **static)` as one call, traced once per signature. It has no gradient."""
    leaves = [
        tf.stop_gradient(x) if isinstance(x, tf.Tensor) and x.dtype != tf.resource else x
        for x in (_read(x) for x in tf.nest.flatten(tensors))
    ]
    tensors = tf.nest.pack_sequence_as(tensors, leaves)
    if not jit and tf.executing_eagerly():
        return function(*tensors, **static)
    signature = tuple(None if x is None else (x.dtype, x.shape) for x in leaves)
    traced = _for_export.get() or _traced
    return traced(function, jit, tuple(static.items()), signature)(*tensors)


@contextlib.contextmanager
def guarding_exports() -> Iterator[None]:
    """For rounding in a trace that may go to LiteRT's converter, which cannot take it.

    The converter's error quotes the names of ops, so those name the way out. It also removes the
    functions that a trace calls from the process, so such a trace shares none with another.
    """
    graph = _internals.function_graph()
    if _for_export.get() or graph is None or not library.may_be_exported():
        yield
        return
    own = _of_graphs.setdefault(graph, functools.cache(_traced.__wrapped__))
    token = _for_export.set(own)
    try:
        with tf.name_scope("for_LiteRT_use_tf_lowprec.export_litert"):
            yield
    finally:
        _for_export.reset(token)


def _read(x: Any) -> Any:
    return tf.convert_to_tensor(x) if isinstance(x, tf.Variable) else x


@functools.cache
def _traced(function: Callable[..., Any], jit: bool, static: Any, signature: Any) -> Any:
    # TensorFlow counts retracing by code object, and would take each signature for a retrace.
    distinct = functools.partial(lambda *tensors: function(*tensors, **dict(static)))
    distinct.__name__ = function.__name__  # type: ignore[attr-defined]
    return tf.function(distinct, jit_compile=jit or None, autograph=False)


def bucket(count: tf.Tensor) -> tf.Tensor:
    """`count` rounded up to three significant bits."""
    top = tf.bitwise.right_shift(tf.bitcast(tf.cast(count, tf.float32), tf.int32), 23) - 127
    spare = tf.bitwise.left_shift(1, tf.maximum(top - 2, 0)) - 1
    return (count + spare) & ~spare


def pad_rows(x: tf.Tensor, minimum: int = 1) -> tf.Tensor:
    """`x` with its first axis padded to a size that XLA has probably compiled for."""
    if _internals.in_xla() or (x.shape[0] is not None and not tf.executing_eagerly()):
        return x
    rows = tf.shape(x)[0]
    return pad_to(x, tf.maximum(bucket(rows), minimum))


def pad_to(x: tf.Tensor, rows: tf.Tensor | int, value: int = 0) -> tf.Tensor:
    if isinstance(rows, int) and rows == x.shape[0]:
        return x
    widths = [[0, rows - tf.shape(x)[0]]] + [[0, 0]] * (x.shape.rank - 1)
    padded = tf.pad(x, widths, constant_values=value)
    padded.set_shape([rows if isinstance(rows, int) else None, *x.shape[1:]])
    return padded


def over_values(
    function: Callable[..., Any], arrays: Sequence[tf.Tensor], *others: Any, **static: Hashable
) -> Any:
    """Runs a function that treats `arrays`, which share one shape, as plain lists of values.

    Results of rank 1 come back in that shape, and others as they are.
    """
    like = arrays[0]
    size = like.shape.num_elements()
    jit = _worth_compiling(size)
    flat = [tf.reshape(x, [-1]) for x in arrays]
    padded = jit and size is None
    if padded:
        known = math.prod(d for d in like.shape if d) if like.shape.rank is not None else 1
        count = tf.size(like)
        length = tf.maximum(bucket(count // known) * known, _SMALL)
        flat = [pad_to(x, length) for x in flat]
    results = run(function, *flat, *others, jit=jit, **static)

    def restore(y: tf.Tensor) -> tf.Tensor:
        if y.shape.rank != 1:
            return y
        y = tf.reshape(y[:count] if padded else y, tf.shape(like) if size is None else like.shape)
        y.set_shape(like.shape)
        return y

    return tf.nest.map_structure(restore, results)


def over_rows(
    function: Callable[..., Any], arrays: Sequence[tf.Tensor], *others: Any, **static: Hashable
) -> Any:
    """Runs a function to which rows of zeros at the end of `arrays` make no difference.

    The arrays are float values or their exponents. They share their first axis, or are scalars.
    Results that have that axis are cut back.
    """
    like = arrays[0]
    jit = _worth_compiling(like.shape.num_elements()) and like.shape[1:].is_fully_defined()
    if not jit or like.shape[0] is not None:
        return run(function, *arrays, *others, jit=jit, **static)
    count = tf.shape(like)[0]
    rows = tf.maximum(bucket(count), _SMALL // max(like.shape[1:].num_elements(), 1))
    # As an exponent, zero is large.
    padded = [
        pad_to(x, rows, 0 if x.dtype.is_floating else -126) if x.shape.rank else x for x in arrays
    ]
    results = run(function, *padded, *others, jit=True, **static)
    return tf.nest.map_structure(lambda y: y if y.shape.is_fully_defined() else y[:count], results)


def _worth_compiling(size: int | None) -> bool:
    if tf.executing_eagerly() or _internals.in_xla():
        return False
    return size is None or size >= _SMALL
