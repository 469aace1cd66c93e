"""Traces a model to learn what each layer puts out, and which layers make the model's outputs."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.layers import call, kinds, tracing, tree


@dataclasses.dataclass
class LayerCall:
    layer: keras.Layer
    inputs: list[tf.Tensor]
    outputs: list[tf.Tensor]
    inner_calls: list["LayerCall"]


@dataclasses.dataclass
class Trace:
    """A model's inputs, its float outputs, and its layers' calls in the order they ended."""

    inputs: list[tf.Tensor]
    outputs: list[tf.Tensor]
    calls: list[LayerCall]


@dataclasses.dataclass(frozen=True)
class Head:
    """A Dense-like layer that feeds an output, with the normalization between the two."""

    layers: tuple[keras.Layer, ...]
    classes: int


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
) -> Trace:
    """Traces a training call. Raises `ValueError` if the model cannot be traced."""
    cause: Exception | str = "its input shapes are not known"
    for specs in [inputs] if inputs is not None else input_specs(model, batch_size):
        if sample_shape is not None:
            specs = keras.tree.map_structure(
                lambda spec: tf.TensorSpec((batch_size, *sample_shape), spec.dtype), specs
            )
        try:
            with _recording(model) as calls, tracing.in_float():
                x = keras.tree.map_structure(tracing.placeholder, specs)
                return Trace(keras.tree.flatten(x), _floats(model(x, training=True)), calls)
        except Exception as error:
            cause = error if isinstance(cause, str) else cause
    raise ValueError(f"Cannot trace {model.name!r}: {cause}")


def heads(traced: Trace) -> list[Head]:
    """Walks back from the outputs, past everything without weights, to the first kernels."""
    made_by = _makers(traced)
    found: dict[int, Head] = {}
    # A tensor, whether a softmax lies between it and the output, and the weighted layers passed.
    stack: list[tuple[tf.Tensor, bool, tuple[keras.Layer, ...]]] = [
        (y, False, ()) for y in traced.outputs
    ]
    outputs, seen = {id(y) for y in traced.outputs}, set()
    while stack:
        tensor, softmax, passed = stack.pop()
        if (id(tensor), softmax) in seen:
            continue
        seen.add((id(tensor), softmax))
        maker = made_by.get(id(tensor))
        if maker is None:
            softmax = softmax or tensor.op.type in ("Softmax", "LogSoftmax")
            stack += [(x, softmax, passed) for x in _floats(list(tensor.op.inputs))]
        elif kinds.is_dense_like(maker.layer):
            classes = getattr(maker.layer, "filters", None) or maker.outputs[0].shape[-1]
            found[id(maker.layer)] = Head((maker.layer, *passed), classes or 0)
        elif not kinds.is_cell(maker.layer):
            # Normalized logits, but not the normalization that ends a feature extractor.
            direct = id(tensor) in outputs and all(id(x) in made_by for x in maker.inputs)
            if softmax or direct:
                stack += [(x, softmax, (maker.layer, *passed)) for x in maker.inputs]
    return list(found.values())


def _makers(traced: Trace) -> dict[int, LayerCall]:
    """The call of a layer with weights that made each tensor."""
    made_by: dict[int, LayerCall] = {}
    for record in traced.calls:
        weighted = [c for c in record.inner_calls if _internals.own_weights(c.layer) and c.outputs]
        for y in record.outputs:
            if not weighted:
                if _internals.own_weights(record.layer):
                    made_by.setdefault(id(y), record)
            elif weighted[-1].outputs[0].graph is not y.graph or kinds.is_loop(record.layer):
                made_by.setdefault(id(y), weighted[-1])  # The graph does not lead into a loop.
    return made_by


@contextlib.contextmanager
def _recording(model: keras.Model) -> Iterator[list[LayerCall]]:
    calls: list[LayerCall] = []

    def recorded(layer: keras.Layer, method: Any) -> Any:
        def run(*args: Any, **kwargs: Any) -> Any:
            start = len(calls)
            outputs = method(*args, **kwargs)
            calls.append(LayerCall(layer, _floats([args, kwargs]), _floats(outputs), calls[start:]))
            return outputs

        return functools.wraps(method)(run)

    with contextlib.ExitStack() as stack:
        for layer in tree.layers_in(model):
            stack.enter_context(tree.replaced(layer, call=recorded(layer, layer.call)))
        yield calls


def _floats(structure: Any) -> list[tf.Tensor]:
    return [
        x for x in keras.tree.flatten(structure) if call.is_float(x) and tf.is_symbolic_tensor(x)
    ]
