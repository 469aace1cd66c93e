"""Traces a model to learn what each layer takes in and puts out."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.inspection import tracing, tree
from tf_lowprec.layers import hooks


@dataclasses.dataclass
class LayerCall:
    layer: keras.Layer
    inputs: list[tf.Tensor]
    outputs: list[tf.Tensor]
    inner_calls: list["LayerCall"]


@dataclasses.dataclass
class Trace:
    """A model, its inputs, its float outputs, and its layers' calls in the order they ended.

    `specs` describes the inputs in their structure.
    """

    model: keras.Model
    inputs: list[tf.Tensor]
    outputs: list[tf.Tensor]
    calls: list[LayerCall]
    graph: tf.Graph
    specs: Any


def input_specs(model: keras.Model, batch_size: int | None = None) -> Iterator[Any]:
    """The structures of `tf.TensorSpec` that the model may take, the likeliest first.

    Keras remembers the shapes that built a subclassed model, but not the dtypes.
    """
    graph = _internals.graph_of(model)
    if graph is not None:
        yield keras.tree.map_structure(
            lambda x: tf.TensorSpec((x.shape[0] or batch_size, *x.shape[1:]), x.dtype, x.name),
            _internals.graph_inputs(graph),
        )
        return
    shapes = _internals.build_shape(model)
    for dtype in ("float32", "int32", "string") if shapes is not None else ():
        yield keras.tree.map_shape_structure(
            lambda shape, dtype=dtype: tf.TensorSpec((batch_size, *shape[1:]), dtype), shapes
        )


def trace(
    model: keras.Model,
    batch_size: int | None = None,
    *,
    inputs: Any = None,
    sample_shape: Any = None,
    rounding: bool = False,
) -> Trace:
    """Traces a training call, in float unless `rounding`. Raises `ValueError` if it fails."""
    cause: Exception | str = "its input shapes are not known"
    for specs in [inputs] if inputs is not None else input_specs(model, batch_size):
        if sample_shape is not None:
            specs = keras.tree.map_structure(
                lambda spec: tf.TensorSpec((batch_size, *sample_shape), spec.dtype), specs
            )
        try:
            scope = _internals.scratch_graph() if rounding else tracing.in_float()
            with _recording(model) as calls, scope:
                x = keras.tree.map_structure(tracing.placeholder, specs)
                y, graph = model(x, training=True), tf.compat.v1.get_default_graph()
                return Trace(model, keras.tree.flatten(x), floats(y), calls, graph, specs)
        except Exception as error:
            cause = error if isinstance(cause, str) else cause
    raise ValueError(f"Cannot trace {model.name!r}: {cause}")


@contextlib.contextmanager
def _recording(model: keras.Model) -> Iterator[list[LayerCall]]:
    calls: list[LayerCall] = []

    def record(layer: keras.Layer, own: Any, /, *args: Any, **kwargs: Any) -> Any:
        start = len(calls)
        outputs = own(*args, **kwargs)
        calls.append(LayerCall(layer, floats([args, kwargs]), floats(outputs), calls[start:]))
        return outputs

    with hooks.around_calls(tree.layers_in(model), record):
        yield calls


def floats(structure: Any) -> list[tf.Tensor]:
    return [
        x for x in keras.tree.flatten(structure) if tracing.is_float(x) and tf.is_symbolic_tensor(x)
    ]
