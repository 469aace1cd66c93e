"""Writes a layer's three products (forward, input gradient, weight gradient) as int8 matmuls.

Everything here only moves bytes, and does so outside XLA: XLA would fold a transpose into the
product, where it is three times slower.
"""

import dataclasses
import math
from typing import Protocol

import numpy as np
import tensorflow as tf

Terms = tuple[list[tf.Tensor], list[tf.Tensor]]


class Lowering(Protocol):
    @property
    def channel_axis(self) -> int:
        """The axis of the weight gradient's matrix that runs over the output channels."""

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The output's shape after its first axis."""

    def forward(self, x: tf.Tensor, w: tf.Tensor) -> Terms:
        """The output is the sum of `left @ right`."""

    def input_gradient(self, g: tf.Tensor, w: tf.Tensor) -> Terms:
        """The input gradient is the sum of `left @ right.T`."""

    def weight_gradient(self, x: tf.Tensor, g: tf.Tensor) -> tuple[tf.Tensor, list[tf.Tensor]]:
        """The weight gradient is `as_weight` of every `left @ right`, side by side."""

    def as_weight(self, matrix: tf.Tensor) -> tf.Tensor: ...


@dataclasses.dataclass(frozen=True)
class Matrix:
    """Rows times a kernel whose axes, taken in `order`, are first summed and then free."""

    kernel_shape: tuple[int, ...]
    order: tuple[int, ...]
    columns: int
    channel_axis = 1

    @property
    def output_shape(self) -> tuple[int, ...]:
        return (self.columns,)

    def as_matrix(self, w: tf.Tensor) -> tf.Tensor:
        return tf.reshape(transposed(w, self.order), [-1, self.columns])

    def forward(self, x: tf.Tensor, w: tf.Tensor) -> Terms:
        return [x], [self.as_matrix(w)]

    def input_gradient(self, g: tf.Tensor, w: tf.Tensor) -> Terms:
        return [g], [self.as_matrix(w)]

    def weight_gradient(self, x: tf.Tensor, g: tf.Tensor) -> tuple[tf.Tensor, list[tf.Tensor]]:
        return tf.transpose(x), [g]

    def as_weight(self, matrix: tf.Tensor) -> tf.Tensor:
        ordered = tf.reshape(matrix, [self.kernel_shape[axis] for axis in self.order])
        return transposed(ordered, tuple(np.argsort(self.order)))


class Convolution:
    """A channels-last convolution of any rank, as gathered patches times the kernel.

    Patches are gathered for one slice of the kernel's first axis at a time, which keeps each
    buffer small.
    """

    channel_axis = 0

    def __init__(
        self,
        input_size: tuple[int, ...],
        kernel_shape: tuple[int, ...],
        strides: tuple[int, ...],
        dilation: tuple[int, ...],
        padding: str,
    ) -> None:
        self._kernel_shape = kernel_shape
        window = kernel_shape[:-2]
        axes = [
            _reads(*a, padding) for a in zip(input_size, window, strides, dilation, strict=True)
        ]
        self.output_shape = (*(len(axis) for axis in axes), kernel_shape[-1])

        # source[output position, tap] is an input position, or one past the last for padding.
        rank, inputs, outputs = len(axes), math.prod(input_size), math.prod(self.output_shape[:-1])
        source: np.ndarray = np.zeros((), np.int32)
        inside: np.ndarray = np.ones((), bool)
        for i, (reads, size) in enumerate(zip(axes, input_size, strict=True)):
            reads = np.expand_dims(reads, [a for a in range(2 * rank) if a % rank != i])
            source, inside = source * size + reads, inside & (reads >= 0) & (reads < size)
        source = np.where(inside, source, inputs).reshape(outputs, math.prod(window))
        # target[input position, tap] is the output position that read it there, likewise.
        target = np.full((inputs + 1, source.shape[1]), outputs, np.int32)
        target[source, np.arange(source.shape[1])] = np.arange(outputs)[:, None]
        self._sources = np.split(source.astype(np.int32), window[0], axis=1)
        self._targets = np.split(target[:-1], window[0], axis=1)

    def forward(self, x: tf.Tensor, w: tf.Tensor) -> Terms:
        slices = tf.reshape(w, [w.shape[0], -1, w.shape[-1]])
        return _patches(x, self._sources), tf.unstack(slices)

    def input_gradient(self, g: tf.Tensor, w: tf.Tensor) -> Terms:
        first, *_, channels, filters = self._kernel_shape
        slices = tf.transpose(tf.reshape(w, [first, -1, channels, filters]), [0, 2, 1, 3])
        return _patches(g, self._targets), tf.unstack(tf.reshape(slices, [first, channels, -1]))

    def weight_gradient(self, x: tf.Tensor, g: tf.Tensor) -> tuple[tf.Tensor, list[tf.Tensor]]:
        return tf.transpose(tf.reshape(g, [-1, g.shape[-1]])), _patches(x, self._sources)

    def as_weight(self, matrix: tf.Tensor) -> tf.Tensor:
        return tf.reshape(tf.transpose(matrix), self._kernel_shape)


def transposed(x: tf.Tensor, order: tuple[int, ...]) -> tf.Tensor:
    return x if list(order) == sorted(order) else tf.transpose(x, order)


def _reads(size: int, taps: int, stride: int, dilation: int, padding: str) -> np.ndarray:
    """The input coordinate that each output coordinate reads at each tap, along one axis."""
    reach = (taps - 1) * dilation
    if padding == "valid":
        count, before = (size - reach + stride - 1) // stride, 0
    else:
        count = (size + stride - 1) // stride
        missing = max((count - 1) * stride + reach + 1 - size, 0)
        before = reach if padding == "causal" else missing // 2
    return np.arange(count)[:, None] * stride + np.arange(taps) * dilation - before


def _patches(x: tf.Tensor, tables: list[np.ndarray]) -> list[tf.Tensor]:
    channels = x.shape[-1]
    flat = tf.reshape(x, [-1, math.prod(x.shape[1:-1]), channels])
    flat = tf.pad(flat, [[0, 0], [0, 1], [0, 0]])
    return [tf.reshape(tf.gather(flat, t, axis=1), [-1, t.shape[1] * channels]) for t in tables]
