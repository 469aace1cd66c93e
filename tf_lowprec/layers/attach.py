"""Converts a layer in place, with every layer inside it.

No layer is replaced, so whatever the user's code does with a sublayer keeps working. The layer's
`call` runs through a rule, and its `build` claims the weights that it creates.
"""

import contextlib
import functools
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals, backend
from tf_lowprec.formats import seeds
from tf_lowprec.inspection import layouts, normalization, tree
from tf_lowprec.layers import exports, hooks, parts, remat, route, saved_formats, saving, storage
from tf_lowprec.layers.call import Call, current
from tf_lowprec.layers.fusion import graphs, recognition, record
from tf_lowprec.layers.plan import Plan
from tf_lowprec.layers.quantizer import QUANTIZER, SEED, LayerQuantizer, quantizer_of
from tf_lowprec.layers.rules import by_rows, grouped, recurrent
from tf_lowprec.weights import weight_scope
from tf_lowprec.weights.integer import IntegerWeight
from tf_lowprec.weights.variables import Weight, weight_of


def attach(layer: keras.Layer, plan: Plan) -> LayerQuantizer:
    """Gives the layer a quantizer and its hooks, and puts its weights on their grid."""
    if layer.quantization_mode is not None:
        raise ValueError(
            f"Layer {layer.name!r} is already quantized by Keras ({layer.quantization_mode}). "
            f"Start from the float model."
        )
    if _computes_in_other_floats(layer):  # 16-bit floats cannot hold the sums, nor every grid.
        layer.dtype_policy = "float32"
    quantizer = LayerQuantizer(layer, plan)
    setattr(layer, QUANTIZER, quantizer)
    for name, hook in _HOOKS.items():
        hooks.replace(layer, name, functools.partial(hook, quantizer))
    if hasattr(layer, "enable_lora"):  # An optimizer may be built before the next call.
        hooks.replace(layer, "enable_lora", functools.partial(_build, quantizer))
    if not hasattr(layer, "_original_class"):  # A converted model's own config says that it is.
        hooks.replace(layer, "get_config", functools.partial(parts.get_config, quantizer))
    in_checkpoints = saved_formats.InCheckpoints(quantizer)
    hooks.replace(layer, _internals.CHILDREN, in_checkpoints.children)
    hooks.replace(layer, _internals.CHILD, in_checkpoints.child)
    quantizer.on_restore = in_checkpoints.restore
    _claim_new_parts(quantizer)
    return quantizer


def _build(quantizer: LayerQuantizer, own_build: Any, /, *args: Any, **kwargs: Any) -> None:
    own_build(*args, **kwargs)
    _claim_new_parts(quantizer)


@tf.autograph.experimental.do_not_convert
def _call(quantizer: LayerQuantizer, own_call: Any, /, *args: Any, **kwargs: Any) -> Any:
    if record.present() is None or _is_part_of_its_caller(quantizer):
        return _run(quantizer, own_call, *args, **kwargs)
    run = functools.partial(_run, quantizer, own_call)
    return graphs.between_layers(quantizer, run, *args, **kwargs)


def _is_part_of_its_caller(quantizer: LayerQuantizer) -> bool:
    """Whether the layer's ops belong in the record of its caller, as those of a softmax do."""
    outer = current()
    is_alike = outer is not None and outer.precision == quantizer.precision
    return is_alike and not (route.rounds(quantizer) or recognition.has_weights(quantizer.layer))


def _run(quantizer: LayerQuantizer, own_call: Any, /, *args: Any, **kwargs: Any) -> Any:
    layer, scope = quantizer.layer, weight_scope.active()
    if _computes_in_other_floats(layer):
        raise ValueError(
            f"Layer {layer.name!r} is quantized and computes in float32, but now has "
            f"the policy {layer.dtype_policy.name!r}. Set its `dtype_policy` to 'float32'."
        )
    _claim_new_parts(quantizer)
    mode = scope.mode if scope else weight_scope.FLOAT if quantizer.plan.by_hand else None
    exports.hook(_internals.outermost_layer())
    if mode is not None and args:
        args = mode.inputs(layer, args[0]), *args[1:]
    guard = backend.guarding_exports() if mode is None else contextlib.nullcontext()
    with guard, Call(quantizer, own_call, args, kwargs, mode) as call:
        taken = route.of(layer, call)
        # With a free length, Keras 3.16's TimeDistributed takes as many steps as there are samples.
        if mode is None or mode.rounds_activations or taken.run is recurrent.time_distributed:
            return route.run(call, taken)
        if by_rows.takes(call):
            return by_rows.run(call)
        return call.forward(grouped.AsItsForm if grouped.takes(call) else None)


def refuse_quantize(*_: Any, **__: Any) -> None:
    """Stands in for Keras's own `quantize`, which would replace the weights under the hooks."""
    raise ValueError(
        "Keras's `quantize` cannot take a model or layer that tf_lowprec has converted. Call it on "
        "the float model from `tf_lowprec.dequantize_model`."
    )


_HOOKS: dict[str, Any] = {
    "call": _call,
    "build": _build,
    "quantize": refuse_quantize,
    "rematerialized_call": remat.rematerialized,
    "save_own_variables": saving.save,
    "load_own_variables": saving.load,
}


def _computes_in_other_floats(layer: keras.Layer) -> bool:
    dtypes = {layer.compute_dtype, layer.variable_dtype}
    return dtypes != {"float32"} and all(map(keras.backend.is_float_dtype, dtypes))


def _claim_new_parts(quantizer: LayerQuantizer) -> None:
    """Takes in the sublayers and weights that have appeared since the last time."""
    layer, plan = quantizer.layer, quantizer.plan
    state = layer.built, len(_internals.sublayers(layer)), len(_internals.own_weights(layer))
    if state == quantizer.seen:
        return
    quantizer.seen = state
    for key, child in tree.children(layer):
        if quantizer_of(child) is None and not isinstance(child, _internals.StandsForLayer):
            attach(child, plan.for_child(key))
    is_stock = normalization.is_stock(layer)
    quantizer.normalizes = normalization.is_normalization(layer)
    # Statistics are claimed too, so that an export packs the many small ones of a deep model.
    variables = _internals.own_weights(layer) + (_internals.own_state(layer) if is_stock else [])
    if unclaimed := [v for v in variables if not quantizer.owns(v)]:
        with _internals.real_variables():
            for variable in unclaimed:
                _claim(quantizer, variable)
    stochastic = any(f is not None and f.stochastic for f in quantizer.precision.formats)
    # A normalization gets a seed even if it rounds nothing, so that all its weight files fit.
    needs_seed = stochastic and (route.rounds(quantizer) or quantizer.normalizes)
    if needs_seed and layer.built and quantizer.seed is None:
        with _internals.real_variables():
            seed = keras.Variable(seeds.initial_state(), trainable=False, name="rounding_seed")
        _internals.add_seed(layer, SEED, seed)


def _claim(quantizer: LayerQuantizer, variable: keras.Variable) -> None:
    """Makes a float variable the layer's `Weight`, unless a layer that shares it has done so."""
    layer = quantizer.layer
    if weight_of(variable) is not None or not (dtype := _internals.raw(variable).dtype).is_floating:
        return
    if dtype != tf.float32:
        raise ValueError(
            f"Weight {variable.path!r} is {dtype.name}. Build the layer with float32 "
            f"variables, or use quantize_model, which copies them."
        )
    kind = IntegerWeight if storage.as_integers(quantizer, variable) else Weight
    quantizer.claimed.append(kind.claim(variable, quantizer, layouts.of_weight(layer, variable)))
