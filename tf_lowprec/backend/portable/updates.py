"""Compiles an update with XLA, and runs it on a variable's state."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from tf_lowprec import devices
from tf_lowprec.backend.portable import xla
from tf_lowprec.backend.updates import State, Update
from tf_lowprec.formats import bits
from tf_lowprec.formats.base import Encoded

# From this size on, the memory that XLA saves is worth compiling a computation that runs once.
_LARGE = 2**19


def spread(update: Update, weight: Encoded) -> Encoded:
    is_large = weight.values.shape.num_elements() >= _LARGE
    return xla.run(update.start, weight, jit=is_large, update=update)


def spread_on_first_step(update: Update, state: State, coefficients: tf.Tensor) -> None:
    """Writes the accumulator's start, if the coefficients are those of the first step."""
    parts, is_first = _leaves(state.accumulator), coefficients[2] != 0
    tf.cond(is_first, lambda: _assign(parts, spread(update, state.weight)), lambda: None)


def update(
    update: Update, state: State, g: tf.Tensor, coefficients: tf.Tensor, seed: Any, starts: bool
) -> tf.Tensor:
    """Runs a compiled kernel that writes to the variables itself, and so needs no copy of them.

    XLA reaches only the variables of its own device. Any others, such as the int32 exponents beside
    a GPU, go in and come out as values.
    """
    if starts:
        spread_on_first_step(update, state, coefficients)
    variables = _leaves(state)
    device = devices.home_device(variables)
    # A trace that was given variables stops working once those are deleted. Handles are safe.
    parts = _map(lambda v: v.handle if v.device == device else tf.convert_to_tensor(v), state)
    specs = tuple(tf.TensorSpec(v.shape, v.dtype) for v in variables)
    with tf.device(device):
        finite, values = xla.run(_kernel, parts, g, coefficients, seed, specs=specs, update=update)
    _assign([v for v in variables if v.device != device], values)
    return finite


def _kernel(parts: State, *operands: Any, specs: Any, update: Update) -> tuple[tf.Tensor, list]:
    """Updates the variables whose handles are among `parts`, and returns the others' new values.

    If the new weight is not finite, everything keeps its old value.
    """
    remaining = iter(specs)
    old = _map(lambda part: _read(part, next(remaining)), parts)
    new = update.apply(update, old, *operands)
    finite, returned = new.weight.is_finite(), []
    if old.weight.exponent is None:  # The simulated engine stores the weight as floats.
        new = new._replace(weight=Encoded(new.weight.decoded()))
    for part, before, value in zip(*map(_leaves, (parts, old, new)), strict=True):
        value = tf.where(finite, bits.cast(value, before.dtype), before)
        if part.dtype == tf.resource:
            tf.raw_ops.AssignVariableOp(resource=part, value=value)
        else:
            returned.append(value)
    return finite, returned


def _read(part: tf.Tensor, spec: tf.TensorSpec) -> tf.Tensor:
    if part.dtype == tf.resource:
        part = tf.raw_ops.ReadVariableOp(resource=part, dtype=spec.dtype)
        part.set_shape(spec.shape)
    return part


def _assign(variables: list[tf.Variable], values: Any) -> None:
    for variable, value in zip(variables, _leaves(values), strict=True):
        variable.assign(value, read_value=False)


def _leaves(structure: Any) -> list[Any]:
    return [x for x in tf.nest.flatten(structure) if x is not None]


def _map(function: Callable[[Any], Any], state: State) -> State:
    return tf.nest.map_structure(lambda x: None if x is None else function(x), state)
