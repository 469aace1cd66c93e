"""Compiles a function with XLA so that it writes to variables itself, and needs no copy of them."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from tf_lowprec.backend import devices
from tf_lowprec.backend.portable import xla
from tf_lowprec.backend.updates import State, Update
from tf_lowprec.formats import bits
from tf_lowprec.formats.base import Encoded

Step = Callable[..., tuple[State | None, Any]]


def run(step: Step, update: Update, state: State, *operands: Any) -> Any:
    """Calls `step(update, values, *operands)`, and returns the second of its two results.

    The first is the new values of the variables, or `None` to leave them as they are.
    XLA reaches only the variables of its own device. Any others, such as the int32 exponents beside
    a GPU, go in and come out as values.
    """
    variables = leaves(state)
    device = devices.home_device(variables)
    # A trace that was given variables stops working once those are deleted. Handles are safe.
    parts = mapped(lambda v: v.handle if v.device == device else tf.convert_to_tensor(v), state)
    specs = tuple(tf.TensorSpec(v.shape, v.dtype) for v in variables)
    with tf.device(device):
        result, values = xla.run(_kernel, parts, *operands, step=step, specs=specs, update=update)
    if values:
        assign([v for v in variables if v.device != device], values)
    return result


def _kernel(parts: State, *operands: Any, step: Step, specs: Any, update: Update) -> tuple:
    """Writes to the variables whose handles are among `parts`, and returns the others' values."""
    remaining = iter(specs)
    new, result = step(update, mapped(lambda part: _read(part, next(remaining)), parts), *operands)
    returned = []
    for part, value in zip(leaves(parts), leaves(new), strict=True) if new else ():
        if part.dtype == tf.resource:
            tf.raw_ops.AssignVariableOp(resource=part, value=value)
        else:
            returned.append(value)
    return result, returned


def _read(part: tf.Tensor, spec: tf.TensorSpec) -> tf.Tensor:
    if part.dtype == tf.resource:
        part = tf.raw_ops.ReadVariableOp(resource=part, dtype=spec.dtype)
        part.set_shape(spec.shape)
    return part


def as_stored(new: State, like: State) -> State:
    """Gives what an update has computed the form and the dtypes of the stored state."""
    if like.weight.exponent is None:  # The simulated engine stores the weight as floats.
        new = new._replace(weight=Encoded(new.weight.decoded()))
    return mapped(lambda value, stored: bits.cast(value, stored.dtype), new, like)


def is_finite(new: State) -> tf.Tensor:
    """Whether the weight is finite, and so is every slot that has exponents."""
    parts = [new.weight, *(slot for slot in new.slots.values() if slot.exponent is not None)]
    return tf.reduce_all([part.is_finite() for part in parts])


def assign(variables: list[tf.Variable], values: Any) -> None:
    for variable, value in zip(variables, leaves(values), strict=True):
        variable.assign(value, read_value=False)


def leaves(structure: Any) -> list[Any]:
    return [x for x in tf.nest.flatten(structure) if x is not None]


def mapped(function: Callable[..., Any], *structures: Any) -> Any:
    return tf.nest.map_structure(lambda *x: None if x[0] is None else function(*x), *structures)
