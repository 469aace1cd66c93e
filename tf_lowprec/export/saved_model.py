"""A SavedModel with integer weights on disk, for TF-Serving."""

import os
import warnings
from pathlib import Path
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec.export import (
    adapters,
    lease,
    pipeline,
    rewriting,
    serving_function,
    signature,
    stock_ops,
    trial,
    warmup,
)
from tf_lowprec.export.decoded import DecodedWeights
from tf_lowprec.export.weights import Entry, entries
from tf_lowprec.inspection.batches import Specs
from tf_lowprec.weights import weight_scope
from tf_lowprec.weights.variables import Weight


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

    The weights are decoded once, when the model is loaded, and LoRA's adapters are merged then. The
    export answers a request in a session before it appears at `path`, whole or not at all.

    Args:
        model: A converted or hand-wrapped model, on either engine.
        path: The version directory, such as `"serving/mnist/1"`.
        activations: `"float"` equals `dequantize_model`, and a sample's answer does not depend on
            its batch. `"dynamic"` rounds activations as training did, and equals `model.predict` on
            the same batch.
        example_inputs: One batch of inputs, to be that request instead of a made-up one. None of
            its values is stored: TF-Serving's warm-up request takes only its shapes.
        input_signature: `tf.TensorSpec`s in the structure of the inputs, to use instead of the
            model's own.
        overwrite: Whether to replace a SavedModel at `path`.
    """
    if activations not in ("float", "dynamic"):
        raise ValueError(
            f"`activations` must be 'float' or 'dynamic'. Received: activations={activations!r}"
        )
    weights = [entry for entry in entries(model) if isinstance(entry.variable, Weight)]
    specs = signature.input_specs(model, input_signature, example_inputs)
    request = None if example_inputs is None else signature.request(specs, example_inputs)
    dynamic = activations == "dynamic"
    with pipeline.publishing("a SavedModel", path, overwrite, "saved_model.pb") as directory:
        graph_def = _write(directory, model, weights, specs, dynamic)
        # The last bit of a sum can move a rounded activation by a step, and so every later one.
        is_repeatable = not (dynamic or trial.is_random(graph_def))
        made_up = warmup.made_up(model, specs, request)
        options = "a stock TensorFlow session", trial.served(directory), is_repeatable
        with pipeline.tried(model, specs, request or made_up, *options) as ask:
            if made_up := made_up and warmup.answered(ask, made_up):
                warmup.write(directory, made_up)
    if not (path := Path(path).absolute()).name.isdigit():
        warnings.warn(
            f"TF-Serving only loads directories named by a version number, such as {path / '1'}.",
            stacklevel=2,
        )


def _write(
    directory: Path, model: keras.Model, weights: list[Entry], specs: Specs, dynamic: bool
) -> Any:
    """Traces and saves the model. Returns the graph that answers a request."""
    root, adapted, names = tf.Module(), adapters.adapted_in(model), []

    def serve(inputs: serving_function.Tensors) -> serving_function.Tensors:
        root.lease.hold()
        values = root.decoded.values()
        mode = weight_scope.Mode(lambda weight: values[id(weight)], dynamic)
        with adapters.switched_off(adapted):
            results = serving_function.run(model, mode, specs, inputs)
        stock_ops.keep_grouped_convolutions_apart(tf.compat.v1.get_default_graph())
        outputs = signature.named_outputs(model, results)
        names.append(keras.tree.pack_sequence_as(results, list(outputs)))
        return outputs

    with DecodedWeights(weights, adapted) as root.decoded:
        root.lease = lease.Lease(root.decoded.free_all)
        traced = serving_function.trace(serve, specs)
        graph_def = traced.graph.as_graph_def()
        stock_ops.check(graph_def)
        root.serve = serving_function.endpoint(traced, specs, names[-1])
        serving_function.save(root, model, traced, specs, directory)
    with rewriting.opened(directory) as meta:
        lease.hand_over(meta, "lease")
    return graph_def
