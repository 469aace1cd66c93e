"""Layers that loop over time.

A cell is an ordinary weighted layer, so it rounds its input, its states and their gradients on
every step. The loop reads the weights once, which keeps their gradient's sum over time wide.
"""

import inspect
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec.layers.call import Call, is_float, spread
from tf_lowprec.layers.rules import Arguments


class StepByStep:
    """Overrides for an RNN layer: cuDNN would run the whole sequence without calling the cell."""

    @property
    def use_cudnn(self) -> bool:
        return False


def recurrent(call: Call, arguments: Arguments) -> Any:
    call.hold(call.site.all_weights())
    bound = call.site.bind(arguments)
    name = call.site.parameters[0]
    x, mask = bound.arguments[name], keras.tree.flatten(bound.arguments.get("mask"))[0]
    if is_float(x) and (keep := spread(mask, x)) is not None:
        # The loop discards masked steps, but their values would set the shared exponent.
        bound.arguments[name] = tf.where(keep, x, tf.zeros_like(x))
    return call.site.forward((bound.args, bound.kwargs))


def time_distributed(call: Call, arguments: Arguments) -> Any:
    """Keras's own loop hides the mask, and vectorizes an unknown length past custom gradients."""
    call.hold(call.site.all_weights())
    given = call.site.bind(arguments).arguments
    x, mask, inner = given["inputs"], given.get("mask"), call.site.layer.layer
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
