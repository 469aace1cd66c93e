"""The one probe: it measures what a layer's rounding takes away, inside a step or eagerly."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec import _internals, _scopes
from tf_lowprec.backend.rounding import on_grid
from tf_lowprec.formats.base import Format
from tf_lowprec.formats.layout import Layout, layout_of
from tf_lowprec.inspection import kinds
from tf_lowprec.layers import hooks
from tf_lowprec.layers.quantizer import LayerQuantizer

_Sums = dict[str, tuple[tf.Tensor, tf.Tensor]]
# Each measurement is a ratio of two sums over the step.
_RATIOS = (
    *("activation_exponent", "activations_zeroed", "activations_lost", "channels_lost"),
    *("gradient_exponent", "gradients_zeroed", "gradients_lost", "rows_lost"),
    *("update_lost", "softmax_bias", "gradient_bias"),
)


class Probe:
    """Sums for one layer. The layer and the optimizer call it while it is `attached`.

    Args:
        quantizer: That of the layer.
        classes: How many the layer has, if it is a classifier.
        token: A scalar that every gradient is to lead to, for a tape that watches no weight. With
            one, only eager calls are measured, and no exponents or biases.
    """

    def __init__(
        self, quantizer: LayerQuantizer, classes: int = 0, token: tf.Tensor | None = None
    ) -> None:
        self.quantizer, self._classes, self._token = quantizer, classes, token
        self._sums = _internals.growing_variable(tf.float32, "")
        _internals.grow(self._sums, (len(_RATIOS), 2))
        self._before: list[np.ndarray] = []
        self._ids: Any = None

    def look_up(self, own: Callable[..., Any], inputs: Any, *args: Any, **kwargs: Any) -> Any:
        """Stands in for an embedding's `call`, to learn which rows its gradient goes to."""
        self._ids = inputs
        return own(inputs, *args, **kwargs)

    def activation(self, x: tf.Tensor, layout: Layout | None) -> None:
        if self._token is None or tf.executing_eagerly():
            format = self.quantizer.precision.activations
            sums = self._rounding("activation", tf.stop_gradient(x), format, layout)
            _add(self._sums.handle, sums)

    def gradient(self, y: tf.Tensor, layout: Layout | None) -> tf.Tensor:
        """Returns `y`, and measures the gradient that arrives at it."""
        if self._token is not None and not tf.executing_eagerly():
            return y  # The trace of a user's function would outlive the probe.
        # The backward pass of a loop reaches only what its forward pass has captured.
        handle, shape, ids = tf.convert_to_tensor(self._sums.handle), y.shape, self._ids
        format, tokens = (
            self.quantizer.precision.gradients,
            [self._token] * tf.is_tensor(self._token),
        )

        def measure(dy: tf.Tensor) -> list[tf.Tensor]:
            dy = tf.ensure_shape(tf.convert_to_tensor(dy), shape)
            sums = self._rounding("gradient", dy, format, layout)
            if format and tokens and getattr(ids, "shape", None) == shape[:-1]:
                sums["rows_lost"] = _rows_lost(ids, dy, format.for_weight_gradient())
            with tf.control_dependencies([_add(handle, sums)]):
                return [tf.identity(dy), *map(tf.zeros_like, tokens)]

        return _internals.custom_gradient(lambda y, *_: (tf.identity(y), measure))(y, *tokens)

    def update(self, wanted: tf.Tensor, moved: tf.Tensor) -> None:
        """Takes the decrement that the optimizer wanted, and the change in `theta - acc`."""
        _add(self._sums.handle, {"update_lost": _shortfall(wanted, -moved)})

    def ratios(self) -> dict[str, float | None]:
        """Returns the measurements, with `None` where there was nothing to see."""
        return {
            name: float(part / whole) if whole > 0 and np.isfinite(part / whole) else None
            for name, (part, whole) in zip(_RATIOS, self._sums.numpy(), strict=True)
        }

    def start(self) -> None:
        self._sums.assign(tf.zeros_like(self._sums))
        self._before = [weight.on_grid().numpy() for weight in self.quantizer.weights]

    def result(self) -> dict[str, float | None]:
        """Returns the `ratios` since `start`, and how the weights have changed."""
        found = self.ratios()
        del found["rows_lost"]  # Only eager calls measure it.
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
        # Attention's weights are meant to leave most positions out.
        if kind == "activation" and not kinds.is_attention(self.quantizer.layer):
            sums["channels_lost"] = _channels_lost(x, rounded, layout_of(x, layout))
        if self._token is not None:
            return sums
        present = tf.cast(tf.reduce_any(x != 0), tf.float32)
        if (exponent := format and format.exponent(x, layout)) is not None:
            largest = tf.cast(tf.reduce_max(exponent), tf.float32)
            sums[f"{kind}_exponent"] = largest * present, present
        if kind != "gradient":
            return sums
        sums["gradient_bias"] = _bias(x, rounded - x, layout_of(x, layout))
        # A tied embedding is also called to look tokens up.
        axis = 1 if getattr(self.quantizer.layer, "data_format", None) == "channels_first" else -1
        if self._classes and x.shape[axis] == self._classes:
            # The bias is in the units of the class-count rule, where the largest gradient is 1.
            bias = tf.abs(tf.reduce_sum(rounded - x, axis))
            rows = _count(tf.reduce_any(x != 0, axis))
            sums["softmax_bias"] = tf.reduce_sum(bias), rows * tf.reduce_max(tf.abs(x))
        return sums


@contextlib.contextmanager
def attached(probes: Iterable[Probe]) -> Iterator[None]:
    """Has each probe's layer call it, until the block ends."""
    with contextlib.ExitStack() as stack:
        for probe in probes:
            quantizer = probe.quantizer
            stack.enter_context(_scopes.changed([quantizer], "probe", probe))
            if isinstance(quantizer.layer, keras.layers.Embedding):
                stack.callback(hooks.replace(quantizer.layer, "call", probe.look_up))
        yield


def _channels_lost(x: tf.Tensor, rounded: tf.Tensor, layout: Layout) -> tuple[tf.Tensor, tf.Tensor]:
    """Counts the channels that lose most of their magnitude, and those that are in use."""
    axes = [axis for axis in range(x.shape.rank) if axis not in layout.channels]
    size, kept = tf.reduce_sum(tf.abs(x), axes), tf.reduce_sum(rounded * tf.sign(x), axes)
    return _count(kept < size / 2), _count(size > 0)


def _rows_lost(ids: Any, dy: tf.Tensor, format: Format) -> tuple[tf.Tensor, tf.Tensor]:
    """Counts the same for the gradient of a table's rows, among those that were looked up."""
    distinct, rows = tf.unique(tf.reshape(ids, [-1]))
    sums = tf.math.unsorted_segment_sum(tf.reshape(dy, [len(rows), -1]), rows, len(distinct))
    layout = Layout((0,), (0,))
    return _channels_lost(sums, on_grid(sums, format, tf.constant([0, 0]), layout), layout)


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
