"""Measures, inside a training step, what one layer's rounding takes away."""

from typing import Any

import numpy as np
import tensorflow as tf

from tf_lowprec.formats.base import Format
from tf_lowprec.formats.layout import Layout, layout_of
from tf_lowprec.layers.quantizer import LayerQuantizer
from tf_lowprec.rounding import on_grid
from tf_lowprec.updates import replicas

_Sums = dict[str, tuple[tf.Tensor, tf.Tensor]]

# Each measurement is a ratio of two sums over the step.
_RATIOS = (
    *("activation_exponent", "activations_zeroed", "activations_lost"),
    *("gradient_exponent", "gradients_zeroed", "gradients_lost"),
    *("update_lost", "softmax_bias", "gradient_bias"),
)


class Probe:
    """Sums for one layer. The layer and the optimizer call it while the step is traced."""

    def __init__(self, quantizer: LayerQuantizer, class_axis: int | None, classes: int = 0) -> None:
        self.quantizer = quantizer
        self._class_axis, self._classes = class_axis, classes
        self._sums = tf.Variable(tf.zeros((len(_RATIOS), 2)), trainable=False)
        self._before: list[np.ndarray] = []

    def activation(self, x: tf.Tensor, layout: Layout | None) -> None:
        format = self.quantizer.precision.activations
        _add(self._sums.handle, self._rounding("activation", tf.stop_gradient(x), format, layout))

    def gradient(self, y: tf.Tensor, layout: Layout | None) -> tf.Tensor:
        """Returns `y`, and measures the gradient that arrives at it."""
        # The backward pass of a loop reaches only what its forward pass has captured.
        handle, shape = tf.convert_to_tensor(self._sums.handle), y.shape

        def measure(dy: tf.Tensor) -> tf.Tensor:
            dy = tf.ensure_shape(tf.convert_to_tensor(dy), shape)
            sums = self._rounding("gradient", dy, self.quantizer.precision.gradients, layout)
            with tf.control_dependencies([_add(handle, sums)]):
                return tf.identity(dy)

        return tf.custom_gradient(lambda y: (y, measure))(y)

    def update(self, wanted: tf.Tensor, moved: tf.Tensor) -> None:
        """Takes the decrement that the optimizer wanted, and the change in `theta - acc`."""
        _add(replicas.first(self._sums).handle, {"update_lost": _shortfall(wanted, -moved)})

    def start(self) -> None:
        self._sums.assign(tf.zeros_like(self._sums))
        self._before = [weight.on_grid().numpy() for weight in self.quantizer.weights]

    def result(self) -> dict[str, float | None]:
        """Returns the measurements since `start`, with `None` where there was nothing to see."""
        found = {
            name: float(part / whole) if whole > 0 and np.isfinite(part / whole) else None
            for name, (part, whole) in zip(_RATIOS, self._sums.numpy(), strict=True)
        }
        if (squared := found["gradient_bias"]) is not None:
            found["gradient_bias"] = max(squared, 0.0) ** 0.5
        after = [weight.on_grid().numpy() for weight in self.quantizer.weights]
        moved = sum(np.count_nonzero(a != b) for a, b in zip(after, self._before, strict=True))
        size, format, self._before = sum(a.size for a in after), self.quantizer.weight_format, []
        found["weights_moved"] = float(moved / size) if size else None
        found["weight_exponent"] = None
        if size and format is not None:
            exponent = format.exponent(tf.constant(max(after, key=np.size)))
            found["weight_exponent"] = None if exponent is None else float(np.max(exponent))
        return found

    def _rounding(
        self, kind: str, x: tf.Tensor, format: Format | None, layout: Layout | None
    ) -> _Sums:
        rounded = on_grid(x, format, tf.constant([0, 0]), layout)
        sums = {
            f"{kind}s_zeroed": (_count((x != 0) & (rounded == 0)), _count(x != 0)),
            f"{kind}s_lost": _shortfall(x, rounded),
        }
        present = tf.cast(tf.reduce_any(x != 0), tf.float32)
        if (exponent := format and format.exponent(x, layout)) is not None:
            largest = tf.cast(tf.reduce_max(exponent), tf.float32)
            sums[f"{kind}_exponent"] = largest * present, present
        if kind != "gradient":
            return sums
        sums["gradient_bias"] = _bias(x, rounded - x, layout_of(x, layout))
        # A tied embedding is also called to look tokens up.
        if self._class_axis is not None and x.shape[self._class_axis] == self._classes:
            # The bias is in the units of the class-count rule, where the largest gradient is 1.
            bias = tf.abs(tf.reduce_sum(rounded - x, self._class_axis))
            rows = _count(tf.reduce_any(x != 0, self._class_axis))
            sums["softmax_bias"] = tf.reduce_sum(bias), rows * tf.reduce_max(tf.abs(x))
        return sums


def _add(handle: tf.Tensor, sums: _Sums) -> Any:
    rows = [tf.cast(tf.stack(sums.get(name, (0.0, 0.0))), tf.float32) for name in _RATIOS]
    return tf.raw_ops.AssignAddVariableOp(resource=handle, value=tf.stack(rows))


def _count(flags: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(tf.cast(flags, tf.float32))


def _bias(g: tf.Tensor, error: tf.Tensor, layout: Layout) -> tuple[tf.Tensor, tf.Tensor]:
    """Measures how far the rounding errors of each channel push in one direction.

    That is the squared sum of its errors, less what independent errors would add up to.

    It is set against the channel's summed gradient, and the noise that sampling a batch puts on it.
    """
    axes = [axis for axis in range(g.shape.rank) if axis not in layout.channels]

    def squares(x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return tf.reduce_sum(tf.square(tf.reduce_sum(x, axes))), tf.reduce_sum(tf.square(x))

    return tf.subtract(*squares(error)), tf.add(*squares(g))


def _shortfall(wanted: tf.Tensor, got: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Sums how far `got` falls short in the direction of `wanted`. Unbiased noise cancels."""
    return tf.reduce_sum((wanted - got) * tf.sign(wanted)), tf.reduce_sum(tf.abs(wanted))
