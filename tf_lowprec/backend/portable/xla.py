"""Runs small pieces of arithmetic as single XLA kernels.

Only the pieces are compiled, and not the whole step, because XLA's float convolutions are slow on
CPUs. XLA compiles once for each shape. So a first axis of unknown size is padded with zeros to one
of four sizes per doubling, which changes no maximum and no sum.
"""

import contextlib
import contextvars
import functools
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import tensorflow as tf

from tf_lowprec import _internals, _scopes
from tf_lowprec.backend import tracing

# A tensor with fewer values than this is not worth a compilation of its own.
_SMALL = 2**10
_FOR_LITERT = "for_LiteRT_use_tf_lowprec.export_litert"
# Within `guarding_exports`, a graph's own cache of traces stands in for the shared one.
_own_traces: contextvars.ContextVar[Any] = contextvars.ContextVar("own_traces", default=None)
_traces_of: weakref.WeakKeyDictionary[tf.Graph, Any] = weakref.WeakKeyDictionary()


def run(function: Callable[..., Any], *tensors: Any, jit: bool = True, **static: Hashable) -> Any:
    """Calls `function(*tensors, **static)` as one op, traced once for each signature.

    The result has no gradient.
    """
    leaves = [
        x if x is None or x.dtype == tf.resource else tf.stop_gradient(x)
        for x in tf.nest.flatten(tensors)
    ]
    tensors = tf.nest.pack_sequence_as(tensors, leaves)
    if not jit and tf.executing_eagerly():
        return function(*tensors, **static)
    # A trace that was made inside XLA may hold ops that only XLA has kernels for.
    signature = _internals.in_xla(), *(None if x is None else (x.dtype, x.shape) for x in leaves)
    traced = _own_traces.get() or _traced
    return traced(function, jit, tuple(static.items()), signature)(*tensors)


def over_rows(function: Callable[..., Any], x: tf.Tensor, *others: Any, **static: Hashable) -> Any:
    """Runs a function to which rows of zeros at the end of `x` make no difference.

    Those of the `others` that have the rank of `x` have its rows too, and are padded with it.
    Results with those rows are cut back.
    """
    size, row = x.shape.num_elements(), x.shape[1:].num_elements()
    is_large = row is not None and (size is None or size >= _SMALL)
    jit = is_large and not (tf.executing_eagerly() or _internals.in_xla())
    if not jit or size is not None:
        return run(function, x, *others, jit=jit, **static)
    count = tf.shape(x)[0]
    missing = tf.maximum(bucket(count), _SMALL // max(row, 1)) - count
    widths = [[0, missing]] + [[0, 0]] * (x.shape.rank - 1)

    def padded(y: Any) -> Any:
        has_rows = y is not None and y.shape.rank == x.shape.rank
        return tf.ensure_shape(tf.pad(y, widths), [None, *y.shape[1:]]) if has_rows else y

    return tf.nest.map_structure(
        lambda y: y if y is None or y.shape.is_fully_defined() else y[:count],
        run(function, *map(padded, (x, *others)), jit=True, **static),
    )


def bucket(count: tf.Tensor) -> tf.Tensor:
    """Rounds `count` up to three significant bits."""
    top = tf.bitwise.right_shift(tf.bitcast(tf.cast(count, tf.float32), tf.int32), 23) - 127
    spare = tf.bitwise.left_shift(1, tf.maximum(top - 2, 0)) - 1
    return (count + spare) & ~spare


@contextlib.contextmanager
def guarding_exports() -> Iterator[None]:
    """Surrounds rounding in a trace that may go to LiteRT's converter, which cannot convert it.

    The converter's error quotes the names of ops, so the names say what to use instead. The
    converter also removes the functions that a trace calls from the process, so such a trace gets
    functions of its own.
    """
    graph = _internals.function_graph()
    if _own_traces.get() or graph is None or not tracing.may_be_exported():
        yield
        return
    traces = _traces_of.setdefault(graph, functools.cache(_traced.__wrapped__))
    with _scopes.holding(_own_traces, traces), tf.name_scope(_FOR_LITERT):
        yield


@functools.cache
def _traced(function: Callable[..., Any], jit: bool, static: Any, signature: Any) -> Any:
    # TensorFlow counts retracing by code object, and would warn of each new signature as a retrace.
    # A `partial` has no code object.
    distinct = functools.partial(lambda *tensors: function(*tensors, **dict(static)))
    distinct.__name__ = function.__name__  # type: ignore[attr-defined]
    return tf.function(distinct, jit_compile=jit or None, autograph=False)
