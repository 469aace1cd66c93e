"""An ONNX file with integer weights, for `model.export(path, format="onnx")`.

tf2onnx would fold a constant's decoding into a float constant. So it gets the mantissas and their
steps as inputs, and they become the file's initializers afterwards.
"""

import contextlib
import importlib.util
import math
import os
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.export import pipeline, serving_function, signature, trial
from tf_lowprec.export.weights import Entry, entry_of, variables
from tf_lowprec.formats import blocks
from tf_lowprec.formats.bits import power_of_two
from tf_lowprec.inspection import tree
from tf_lowprec.inspection.batches import Specs
from tf_lowprec.layers import exports
from tf_lowprec.weights import weight_scope
from tf_lowprec.weights.variables import Weight

_MOST_BYTES = 2**31  # That of a protocol buffer.


def export_onnx(
    model: keras.Model,
    filepath: str | os.PathLike[str],
    verbose: bool | None = None,
    input_signature: Any = None,
    opset_version: int | None = None,
) -> None:
    """Writes a file that answers as `dequantize_model` does. The arguments are those of Keras.

    ONNX Runtime runs the file once, and it appears at `filepath` whole or not at all.
    """
    if not all(map(importlib.util.find_spec, ["tf2onnx", "onnxruntime"])):
        raise ImportError("ONNX needs tf2onnx and onnxruntime: pip install 'tf_lowprec[onnx]'")
    claimed = {name: v for name, v in variables(model).items() if isinstance(v, Weight)}
    _check_size(list(claimed.values()))
    _refuse_state(model)
    given = input_signature and keras.tree.map_structure(_as_spec, input_signature)
    specs = signature.input_specs(model, given, None)
    with pipeline.publishing("to ONNX", filepath, overwrite=True) as target:
        weights = [entry_of(*pair) for pair in claimed.items()]
        content, is_random = _converted(model, weights, specs, opset_version)
        request = trial.made_up_request(model, specs)
        with pipeline.tried(model, specs, request, "ONNX Runtime", _loaded(content), not is_random):
            target.write_bytes(content)
    if verbose or verbose is None:
        print(f"Saved artifact at '{filepath}'.")


exports.EXPORTERS["onnx"] = export_onnx


def _as_spec(x: Any) -> Any:
    """Turns an `InputSpec`, a `KerasTensor` or a tensor into a `tf.TensorSpec`."""
    if isinstance(x, tf.TensorSpec) or not (hasattr(x, "shape") and hasattr(x, "dtype")):
        return x
    if tf.is_tensor(x) or isinstance(x, np.ndarray):
        return tf.TensorSpec((None, *x.shape[1:]), x.dtype)
    return tf.TensorSpec(x.shape, x.dtype or "float32", x.name)


def _check_size(weights: list[Weight]) -> None:
    def bytes_each(format: Any) -> int:
        return 4 if format is None else format.dtype.size if format.code_values is None else 1

    if (size := sum(bytes_each(w.format) * math.prod(w.shape) for w in weights)) >= _MOST_BYTES:
        raise ValueError(
            f"The weights take {size:,} bytes, and the limit of an ONNX file is 2 GB. Export the "
            f"model in parts, or use `export_saved_model`."
        )


def _converted(
    model: keras.Model, weights: list[Entry], specs: Specs, opset: int | None
) -> tuple[bytes, bool]:
    """Returns the content of the file, and whether its answers are random."""
    import onnx
    import tf2onnx

    stored = {name: x for entry in weights for name, x in _initializers(entry).items()}
    flat = keras.tree.flatten(specs) + [
        tf.TensorSpec(x.shape, x.dtype, k) for k, x in stored.items()
    ]
    outputs: list[str] = []

    def serve(*tensors: tf.Tensor) -> serving_function.Tensors:
        inputs = {spec.name: x for spec, x in zip(flat, tensors, strict=True)}
        values = {id(entry.variable): _decoded(entry, inputs) for entry in weights}
        mode = weight_scope.Mode(lambda weight: values[id(weight)], False)
        results = serving_function.infer(model, mode, specs, inputs)
        outputs[:] = results
        return results

    function = tf.function(serve, autograph=False)
    # tf2onnx cannot open a function that Keras compiles with XLA.
    with _internals.inlining_functions():
        traced = function.get_concrete_function(*flat).graph
    handlers: dict[str, Any] = {"Erfc": (_erfc, [])}
    file, _ = tf2onnx.convert.from_function(function, flat, opset, custom_op_handlers=handlers)
    graph = file.graph
    # tf2onnx also makes an input of each tensor that a layer keeps as an attribute.
    names = {x.name for x in graph.input}
    stored |= {inner.name: x for x, inner in traced.captures if inner.name in names}
    inputs = [x for x in graph.input if x.name not in stored]
    results = sorted(graph.output, key=lambda y: outputs.index(y.name))
    for side, kept in [(graph.input, inputs), (graph.output, results)]:
        del side[:]
        side.extend(kept)
    for name, x in stored.items():
        graph.initializer.append(onnx.numpy_helper.from_array(x.numpy(), name))
    return file.SerializeToString(), trial.is_random(traced.as_graph_def())


def _refuse_state(model: keras.Model) -> None:
    for layer in tree.layers_in(model):
        if getattr(layer, "stateful", False):
            raise ValueError(
                f"Layer {layer.name!r} is stateful, and an ONNX file keeps nothing between calls. "
                f"Make its state an input and an output of the model."
            )


def _initializers(entry: Entry) -> serving_function.Tensors:
    """Returns what the file holds of a weight, by name. A vector is left to the converter."""
    if entry.values.shape.rank < 2:
        return {}
    if entry.exponent is None:
        return {f"{entry.name}/value": entry.values}
    step = power_of_two(tf.constant(entry.exponent))
    return {f"{entry.name}/mantissa": entry.values, f"{entry.name}/step": step}


def _decoded(entry: Entry, inputs: serving_function.Tensors) -> tf.Tensor:
    """Decodes a weight in ops that ONNX Runtime folds when it loads the file.

    It does not fold `DequantizeLinear`, and may then round the activations too.
    """
    if entry.values.shape.rank < 2:
        return weight_scope.CONSTANTS.weights(entry.variable)
    if entry.exponent is None:
        return inputs[f"{entry.name}/value"]
    values = entry.numbers(inputs[f"{entry.name}/mantissa"])
    return values * blocks.fitted(inputs[f"{entry.name}/step"], values)


def _erfc(graph: Any, node: Any, name: str, _: Any) -> None:
    """Converts the op of TensorFlow's exact GELU, which tf2onnx lacks, to `1 - erf(x)`."""
    from tf2onnx import utils

    dtype = utils.map_onnx_to_numpy_type(graph.get_dtype(node.output[0]))
    one = graph.make_const(utils.make_name(name), np.ones((), dtype))
    erf = graph.make_node("Erf", node.input[:1])
    node.type = "Sub"
    graph.replace_inputs(node, [one.output[0], erf.output[0]])


@contextlib.contextmanager
def _loaded(content: bytes) -> Iterator[trial.Ask]:
    import onnxruntime

    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    names = [y.name for y in session.get_outputs()]
    yield lambda request: dict(zip(names, session.run(None, request), strict=True))
