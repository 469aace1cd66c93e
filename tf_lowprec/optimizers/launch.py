"""Runs an update kernel on a variable's state.

Compiling a kernel takes far longer than many updates of a small variable. So all small variables
share one kernel, on their values repeated to one length, which changes no maximum. That takes
exponents that belong to the whole tensor or to single values, as those of a bias do.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from tf_lowprec.formats import bits, fusion
from tf_lowprec.formats.base import Encoded
from tf_lowprec.formats.layout import Layout
from tf_lowprec.optimizers import fast, step
from tf_lowprec.optimizers.step import Recipe, Scalars, State

_SHARED_LENGTH = 512
# From this size, the time that `fast` saves is worth tracing its passes.
_FAST = 2**14
_SINGLE_VALUES = Layout(rows=(0,), channels=(0,))

Kernel = Callable[[State, tf.Tensor, Scalars, Recipe], State]


def launch(
    kernel: Kernel, state: State, tensor: tf.Tensor, scalars: Scalars, recipe: Recipe
) -> tf.Tensor:
    """Writes the kernel's result to the variables of `state`, if it is finite. Returns that."""
    shape = state.weight.values.shape
    size = shape.num_elements()
    variables = _leaves(state)
    if not (shape.rank and 0 < size <= _SHARED_LENGTH and _can_repeat(shape, recipe)):
        kernel = fast.update if kernel is step.update and size >= _FAST else kernel
        # A trace that was given variables stops working once those are deleted. Handles are safe.
        handles = _map(lambda variable: variable.handle, state)
        specs = tuple(tf.TensorSpec(v.shape, v.dtype) for v in variables)
        return fusion.run(
            _in_place, handles, tensor, scalars, kernel=kernel, recipe=recipe, specs=specs
        )
    recipe = dataclasses.replace(recipe, layout=_SINGLE_VALUES)
    places = tf.constant(np.arange(_SHARED_LENGTH, dtype=np.int32) % size)

    def repeated(x: Any) -> Any:
        return tf.gather(tf.reshape(x, [-1]), places) if x.shape.rank else tf.convert_to_tensor(x)

    finite, results = fusion.run(
        _checked, _map(repeated, state), repeated(tensor), scalars, kernel=kernel, recipe=recipe
    )
    for variable, value in zip(variables, results, strict=True):
        variable.assign(
            tf.reshape(value[:size], shape) if variable.shape.rank else value, read_value=False
        )
    return finite


def _can_repeat(shape: tf.TensorShape, recipe: Recipe) -> bool:
    return all(
        format.rounding != "dithered"
        and not format.has_blocks
        and format.exponent_shape(shape, recipe.layout) in (None, (), tuple(shape))
        for format in (recipe.weights, recipe.state)
        if format is not None
    )


def _in_place(handles: State, *operands: Any, specs: Any, **static: Any) -> tf.Tensor:
    remaining = iter(specs)

    def read(handle: tf.Tensor) -> tf.Tensor:
        spec = next(remaining)
        value = tf.raw_ops.ReadVariableOp(resource=handle, dtype=spec.dtype)
        value.set_shape(spec.shape)
        return value

    finite, results = _checked(_map(read, handles), *operands, **static)
    for handle, value in zip(_leaves(handles), results, strict=True):
        tf.raw_ops.AssignVariableOp(resource=handle, value=value)
    return finite


def _checked(
    old: State, tensor: tf.Tensor, scalars: Scalars, *, kernel: Kernel, recipe: Recipe
) -> tuple[tf.Tensor, list[tf.Tensor]]:
    """Whether the new weight is finite, and the leaves of the state to keep."""
    new = kernel(old, tensor, scalars, recipe)
    finite = new.weight.is_finite()
    weight = Encoded(new.weight.decoded()) if old.weight.exponent is None else new.weight
    new = State(weight, new.accumulator, old.slots | new.slots)
    pairs = zip(_leaves(new), _leaves(old), strict=True)
    return finite, [tf.where(finite, bits.cast(a, b.dtype), b) for a, b in pairs]


def _leaves(state: State) -> list[Any]:
    return [x for x in tf.nest.flatten(state) if x is not None]


def _map(function: Callable[[Any], Any], state: State) -> State:
    return tf.nest.map_structure(lambda x: None if x is None else function(x), state)
