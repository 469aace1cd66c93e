"""A model's inference as a traced function, and that function as a SavedModel."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.export import rewriting, signature
from tf_lowprec.inspection import tree
from tf_lowprec.inspection.batches import Specs
from tf_lowprec.weights import weight_scope

SIGNATURE = "serving_default"
Tensors = dict[str, tf.Tensor]


def infer(model: keras.Model, mode: weight_scope.Mode, specs: Specs, inputs: Tensors) -> Tensors:
    """Runs the model in a mode. It takes the inputs by name, and returns the outputs by name."""
    return signature.named_outputs(model, run(model, mode, specs, inputs))


def run(model: keras.Model, mode: weight_scope.Mode, specs: Specs, inputs: Tensors) -> Any:
    """Does what `infer` does, but returns the outputs in the model's own structure."""
    flat = [inputs[spec.name] for spec in keras.tree.flatten(specs)]
    with weight_scope.Scope(mode):
        results = model(keras.tree.pack_sequence_as(specs, flat), training=False)
    return keras.tree.map_structure(
        lambda y: tf.cast(y, tf.float32) if y.dtype in (tf.float16, tf.bfloat16) else y, results
    )


def trace(function: Callable[[Tensors], Tensors], specs: Specs) -> Any:
    """Traces a concrete function, whose arguments are the inputs' names made into identifiers."""
    names = _argument_names(specs)

    def serve(**arguments: tf.Tensor) -> Tensors:
        return function({names[argument]: x for argument, x in arguments.items()})

    arguments = {
        argument: tf.TensorSpec(spec.shape, spec.dtype, argument)
        for argument, spec in zip(names, keras.tree.flatten(specs), strict=True)
    }
    return tf.function(serve, autograph=False).get_concrete_function(**arguments)


def endpoint(traced: Any, specs: Specs, outputs: Any) -> Any:
    """Wraps `traced` as Keras's `serve`, which takes and returns the model's own structures.

    `outputs` has the outputs' names in their structure.
    """

    def serve(inputs: Any) -> Any:
        flat = keras.tree.flatten(inputs)
        results = traced(**dict(zip(_argument_names(specs), flat, strict=True)))
        return keras.tree.map_structure(results.get, outputs)

    unnamed = keras.tree.map_structure(lambda spec: tf.TensorSpec(spec.shape, spec.dtype), specs)
    return tf.function(serve, [unnamed], autograph=False)


def save(root: tf.Module, model: keras.Model, traced: Any, specs: Specs, directory: Path) -> None:
    """Writes `traced`, with what it reads, for a runtime without XLA."""
    root.float_variables = list(traced.variables)
    root.tables = _lookup_tables(model)
    options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
    tf.saved_model.save(root, str(directory), {SIGNATURE: traced}, options)
    with rewriting.opened(directory) as saved:
        rewriting.drop_xla(saved)
        rewriting.rename_inputs(saved, SIGNATURE, _argument_names(specs))


def _argument_names(specs: Specs) -> dict[str, str]:
    given, names = [spec.name for spec in keras.tree.flatten(specs)], {}
    for name in given:
        argument = re.sub(r"[^A-Za-z0-9_]", "_", name)
        argument = argument if argument[0].isalpha() else f"arg_{argument}"
        while argument in names or (argument != name and argument in given):
            argument += "_"
        names[argument] = name
    return names


def _lookup_tables(model: keras.Model) -> list[Any]:
    """Finds the resources that the layers hold, also inside a module such as a tokenizer."""
    values = [x for layer in tree.layers_in(model) for _, x in _internals.user_attributes(layer)]
    views = [tf.train.TrackableView(x) for x in values if isinstance(x, tf.Module)]
    values += [x for view in views for x in view.descendants()]
    return [x for x in values if isinstance(x, tf.saved_model.experimental.TrackableResource)]
