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
from tf_lowprec.inspection import placement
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
        return _run_in_place(state, tensor, scalars, kernel=kernel, recipe=recipe)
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


def _run_in_place(state: State, *operands: Any, **static: Any) -> tf.Tensor:
    """Runs a compiled kernel that writes to the variables itself, so that it needs no copy.

    XLA reaches only the variables of its own device. Any others, such as the int32 exponents on a
    GPU, go in and come out as values.
    """
    variables = _leaves(state)
    device = placement.home_device(variables)
    # A trace that was given variables stops working once those are deleted. Handles are safe.
    parts = _map(lambda v: v.handle if v.device == device else tf.convert_to_tensor(v), state)
    specs = tuple(tf.TensorSpec(v.shape, v.dtype) for v in variables)
    with tf.device(device):
        finite, values = fusion.run(_in_place, parts, *operands, specs=specs, **static)
    for variable, value in zip((v for v in variables if v.device != device), values, strict=True):
        variable.assign(value, read_value=False)
    return finite


def _in_place(
    parts: State, *operands: Any, specs: Any, **static: Any
) -> tuple[tf.Tensor, list[tf.Tensor]]:
    """Writes the results for the handles among `parts`, and returns those for the values."""
    remaining = iter(specs)

    def read(part: tf.Tensor) -> tf.Tensor:
        spec = next(remaining)
        if part.dtype == tf.resource:
            part = tf.raw_ops.ReadVariableOp(resource=part, dtype=spec.dtype)
            part.set_shape(spec.shape)
        return part

    finite, results = _checked(_map(read, parts), *operands, **static)
    returned = []
    for part, value in zip(_leaves(parts), results, strict=True):
        if part.dtype == tf.resource:
            tf.raw_ops.AssignVariableOp(resource=part, value=value)
        else:
            returned.append(value)
    return finite, returned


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
