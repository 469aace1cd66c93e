"""Layers that loop over time.

A cell is an ordinary weighted layer, so on every step it rounds the operands of its products. The
state that it carries stays as it is. The loop reads the weights once, which keeps their gradient's
sum over time wide.
"""

import inspect
from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec.inspection.tracing import is_float
from tf_lowprec.layers.call import Call, broadcast_mask
from tf_lowprec.layers.rules import gated_cells


class _StepByStep:
    """Overrides for an RNN layer: cuDNN would run the whole sequence without calling the cell."""

    @property
    def use_cudnn(self) -> bool:
        return False


def _recurrent(call: Call) -> Any:
    call.hold(call.quantizer.all_weights())
    bound = call.bound()
    name = next(iter(bound.arguments))
    x, mask = bound.arguments[name], keras.tree.flatten(bound.arguments.get("mask"))[0]
    if is_float(x) and (keep := broadcast_mask(mask, x)) is not None:
        # The loop discards masked steps, but their values would set the shared exponent.
        bound.arguments[name] = tf.where(keep, x, tf.zeros_like(x))
    call.args, call.kwargs = bound.args, bound.kwargs
    return call.forward(gated_cells.Hoisted if gated_cells.takes(call) else _StepByStep)


def time_distributed(call: Call) -> Any:
    """Runs the inner layer on each time step, in place of Keras's own loop.

    That loop hides the mask, and for an unknown length it vectorizes past custom gradients.
    """
    call.hold(call.quantizer.all_weights())
    given = call.bound().arguments
    x, mask, inner = given["inputs"], given.get("mask"), call.layer.layer
    accepted = inspect.signature(inner.call).parameters

    def step(index: Any) -> tf.Tensor:
        options = {"training": given.get("training")}
        if mask is not None:
            options["mask"] = call.masks[id(inner)] = mask[:, index]
        return inner.call(x[:, index], **{k: v for k, v in options.items() if k in accepted})

    if x.shape[1] is not None:
        return tf.stack([step(index) for index in range(x.shape[1])], axis=1)
    y = tf.map_fn(step, tf.range(tf.shape(x)[1]), fn_output_signature=inner.compute_dtype)
    return keras.ops.swapaxes(y, 0, 1)


def rule_for(layer: keras.Layer) -> Callable[[Call], Any] | None:
    """Returns what runs the layer, if it loops over time."""
    if isinstance(layer, keras.layers.RNN):
        return _recurrent
    return time_distributed if type(layer).call is keras.layers.TimeDistributed.call else None
