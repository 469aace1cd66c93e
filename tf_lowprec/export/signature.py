"""The names, dtypes and shapes of `serving_default`."""

import collections
import contextlib
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.inspection import tracing
from tf_lowprec.inspection.batches import Specs
from tf_lowprec.measure import trace


def input_specs(model: keras.Model, given: Any, examples: Any) -> Any:
    """The model's inputs as a structure of named `tf.TensorSpec`."""
    if given is not None:
        specs = given[0] if isinstance(given, list | tuple) and len(given) == 1 else given
    elif _internals.graph_of(model) is not None:
        specs = next(trace.input_specs(model))
        if isinstance(model, keras.Sequential):
            specs = keras.tree.flatten(specs)[0]
    else:
        specs = _inferred(model, examples)

    def named(path: tuple[Any, ...], spec: Any) -> tf.TensorSpec:
        if not isinstance(spec, tf.TensorSpec):
            raise ValueError(
                f"`input_signature` must hold tf.TensorSpec objects. Received: {spec!r}"
            )
        name = _key(path) or spec.name or "_".join(["inputs", *map(str, path)])
        dtype = tf.float32 if spec.dtype in (tf.float16, tf.bfloat16) else spec.dtype
        return tf.TensorSpec(spec.shape, dtype, name)

    flat = [named(path, spec) for path, spec in keras.tree.flatten_with_path(specs)]
    if len({spec.name for spec in flat}) < len(flat):
        raise ValueError(f"The inputs need distinct names. They are: {[s.name for s in flat]}")
    return keras.tree.pack_sequence_as(specs, flat)


def named_outputs(model: keras.Model, results: Any) -> dict[str, tf.Tensor]:
    """The outputs by dictionary key, else by the name of the layer that makes them."""
    flat = keras.tree.flatten_with_path(results)
    graph = _internals.graph_of(model)
    layers = graph.output_names if graph else [f"output_{i}" for i in range(len(flat))]
    names = [_key(path) or layer for (path, _), layer in zip(flat, layers, strict=True)]
    counts = collections.Counter(names)
    return {
        name if counts[name] == 1 else f"{name}_{i}": y
        for i, (name, (_, y)) in enumerate(zip(names, flat, strict=True))
    }


def request(specs: Specs, examples: Any, argument: str = "example_inputs") -> dict[str, np.ndarray]:
    """One batch of inputs as arrays by input name."""
    flat = keras.tree.flatten(specs)
    names = [spec.name for spec in flat]
    if isinstance(examples, dict) and set(examples) == set(names):
        values = [examples[name] for name in names]
    elif keras.tree.is_nested(specs) and len(flat) > 1:
        values = keras.tree.flatten(examples) if not isinstance(examples, dict) else []
    else:
        values = [] if isinstance(examples, dict) else [examples]
    if len(values) != len(flat):
        raise ValueError(f"`{argument}` must hold one batch for each of the inputs {names}.")
    arrays = {}
    for spec, value in zip(flat, values, strict=True):
        array = np.asarray(value)
        if not spec.shape.is_compatible_with(array.shape):
            raise ValueError(
                f"`{argument}` for {spec.name!r} has shape {array.shape}, and the model takes "
                f"{spec.shape}."
            )
        if array.shape[:1] == (0,):
            raise ValueError(f"`{argument}` for {spec.name!r} holds no samples.")
        arrays[spec.name] = _cast(array, spec, argument)
    return arrays


def _cast(array: np.ndarray, spec: tf.TensorSpec, argument: str) -> np.ndarray:
    """`array` in the dtype of `spec`. Text and complex numbers are not turned into other kinds."""
    with contextlib.suppress(TypeError, ValueError, NotImplementedError, tf.errors.OpError):
        given = tf.constant(array.astype(array.dtype.newbyteorder("=")))
        if spec.dtype.is_complex or not given.dtype.is_complex:
            return np.asarray(tf.cast(given, spec.dtype).numpy())
    raise ValueError(
        f"`{argument}` for {spec.name!r} has dtype {array.dtype}, and the model takes "
        f"{spec.dtype.name}."
    )


def _key(path: tuple[Any, ...]) -> str | None:
    return "_".join(map(str, path)) if any(isinstance(part, str) for part in path) else None


def _inferred(model: keras.Model, examples: Any) -> Any:
    """A subclassed model declares no inputs, so they are worked out from what it accepts."""
    if examples is not None:
        candidates = [keras.tree.map_structure(_spec_of, examples)]
    else:
        candidates = list(trace.input_specs(model))
    for specs in candidates:
        if (traced := _traced(model, specs)) is None:
            continue
        flat = [
            tf.TensorSpec(
                x.shape, tf.int32 if examples is None and tracing.holds_ids(x) else x.dtype
            )
            for x in traced.inputs
        ]
        return keras.tree.pack_sequence_as(specs, _with_free_axes(model, specs, flat))
    raise ValueError(
        f"Cannot work out the inputs of {model.name!r}. Pass `example_inputs` or `input_signature`."
    )


def _with_free_axes(model: keras.Model, structure: Any, flat: list[tf.TensorSpec]) -> list[Any]:
    """Frees each axis that may have another size. Axes of equal place and size go together."""

    def resized(axis: tuple[int, int], size: int | None) -> list[tf.TensorSpec]:
        return [
            tf.TensorSpec(
                [size if pair == axis else pair[1] for pair in enumerate(s.shape)], s.dtype
            )
            for s in flat
        ]

    def accepts(specs: list[tf.TensorSpec]) -> bool:
        return _traced(model, keras.tree.pack_sequence_as(structure, specs)) is not None

    for axis in sorted({(i, d) for spec in flat for i, d in enumerate(spec.shape) if d}):
        if accepts(resized(axis, 2 * axis[1] + 1)) and accepts(resized(axis, None)):
            flat = resized(axis, None)
    return flat


def _spec_of(example: Any) -> tf.TensorSpec:
    x = tf.convert_to_tensor(example)
    return tf.TensorSpec((None, *x.shape[1:]), tf.float32 if x.dtype.is_floating else x.dtype)


def _traced(model: keras.Model, specs: Specs) -> trace.Trace | None:
    try:
        return trace.trace(model, inputs=specs)
    except ValueError:
        return None
