"""A SavedModel with integer weights on disk, for TF-Serving."""

import os
import warnings
from pathlib import Path
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals, reading, storage
from tf_lowprec.export import signature, stock_ops
from tf_lowprec.export.atomic import staged
from tf_lowprec.export.decoded import DecodedWeights
from tf_lowprec.export.warmup import write_warmup
from tf_lowprec.export.weights import entries
from tf_lowprec.inspection import tree


def export_saved_model(
    model: keras.Model,
    path: str | os.PathLike[str],
    *,
    activations: str = "float",
    example_inputs: Any = None,
    input_signature: Any = None,
    overwrite: bool = False,
) -> None:
    """Writes a SavedModel that holds each weight once, as integers, and needs only stock ops.

    The weights are decoded once, when the model is loaded. The export appears at `path` whole or
    not at all.

    Args:
        model: A converted or hand-wrapped model, on either engine.
        path: The version directory, such as `"serving/mnist/1"`.
        activations: `"float"` equals `dequantize_model`, and a sample's answer does not depend on
            its batch. `"dynamic"` rounds activations as training did, and equals `model.predict` on
            the same batch.
        example_inputs: One batch of inputs. It becomes TF-Serving's warm-up request.
        input_signature: `tf.TensorSpec`s in the structure of the inputs, to use instead of the
            model's own.
        overwrite: Whether to replace a SavedModel at `path`.
    """
    if activations not in ("float", "dynamic"):
        raise ValueError(
            f"`activations` must be 'float' or 'dynamic'. Received: activations={activations!r}"
        )
    path = _checked_path(path, overwrite)
    weights = [entry for entry in entries(model) if isinstance(entry.variable, storage.Weight)]
    specs = signature.input_specs(model, input_signature, example_inputs)
    request = None if example_inputs is None else signature.request(specs, example_inputs)
    with staged(path, overwrite) as directory:
        root = tf.Module()
        root.decoded = DecodedWeights(weights)
        serve = _trace(model, root.decoded, specs, activations == "dynamic")
        root.stored, root.exponents = root.decoded.stored, root.decoded.exponents
        root.float_variables = list(serve.variables)
        root.tables = _lookup_tables(model)
        options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
        tf.saved_model.save(root, str(directory), {"serving_default": serve}, options)
        stock_ops.drop_xla(directory)
        if request is not None:
            # A server does not load a version whose warm-up fails.
            tf.saved_model.load(str(directory)).signatures["serving_default"](**request)
            write_warmup(directory, request)
    if not path.name.isdigit():
        warnings.warn(
            f"TF-Serving only loads directories named by a version number, such as {path / '1'}.",
            stacklevel=2,
        )


def _checked_path(path: str | os.PathLike[str], overwrite: bool) -> Path:
    if "://" in str(path):
        raise ValueError(f"`path` must be local; export there and copy. Received: path={path!r}")
    path = Path(path).absolute()
    is_empty = not path.exists() or (path.is_dir() and not any(path.iterdir()))
    if overwrite and not is_empty and not (path / "saved_model.pb").exists():
        raise FileExistsError(f"{path} is not a SavedModel, so it is not overwritten.")
    return path


def _trace(model: keras.Model, weights: DecodedWeights, specs: Any, dynamic: bool) -> Any:
    flat = keras.tree.flatten(specs)

    def serve(**named: tf.Tensor) -> dict[str, tf.Tensor]:
        inputs = keras.tree.pack_sequence_as(specs, [named[spec.name] for spec in flat])
        values = weights.read()
        with reading.Scope(reading.Mode(lambda weight: values[id(weight)], dynamic)):
            results = model(inputs, training=False)
        stock_ops.keep_grouped_convolutions_apart(tf.compat.v1.get_default_graph())
        return {
            name: tf.cast(y, tf.float32) if y.dtype in (tf.float16, tf.bfloat16) else y
            for name, y in signature.named_outputs(model, results).items()
        }

    traced = tf.function(serve, autograph=False).get_concrete_function(**{s.name: s for s in flat})
    stock_ops.check(traced.graph)
    return traced


def _lookup_tables(model: keras.Model) -> list[Any]:
    resource = tf.saved_model.experimental.TrackableResource
    attributes = (
        pair for layer in tree.layers_in(model) for pair in _internals.user_attributes(layer)
    )
    return [value for _, value in attributes if isinstance(value, resource)]
