"""Finds the trained mantissas in a constant that the converter has made of a weight.

The converter transposes and slices a weight, and folds a normalization into it. Each channel is
still its mantissas times some number. If the largest mantissa was `k`, dividing the channel by
`max|x| / k` gives them all back, even from the converter's own int8 values, whose step is finer.
A result counts only if each channel has exactly the magnitudes of the trained one.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np

from tf_lowprec import storage
from tf_lowprec.export.weights import Entry

MOST_BITS = 16


@dataclasses.dataclass(frozen=True)
class Found:
    """A constant as mantissas, times a scale for each index of `axis`."""

    mantissas: np.ndarray
    scales: np.ndarray
    axis: int


@dataclasses.dataclass(eq=False)
class Trained:
    entry: Entry
    is_held: bool = False

    @functools.cached_property
    def mantissas(self) -> np.ndarray:
        return self.entry.values.numpy()

    @functools.cached_property
    def steps(self) -> np.ndarray:
        return 2.0 ** np.asarray(self.entry.exponent, float)

    def groupings(self, length: int) -> Iterator[np.ndarray]:
        """Its mantissas as channels of `length` values, in each way that a file might have them."""
        shape = self.mantissas.shape
        options = [self.entry.variable.layout.channels, *((i,) for i in range(len(shape))), ()]
        for axes in dict.fromkeys(options):
            if math.prod(n for i, n in enumerate(shape) if i not in axes) == length:
                yield np.moveaxis(self.mantissas, axes, range(len(axes))).reshape(-1, length)


class Catalogue:
    """The model's kernels and tables, and which of them the file has been found to hold."""

    def __init__(self, entries: list[Entry]) -> None:
        self.weights = [Trained(entry) for entry in entries if _is_kernel(entry)]

    def _fixed_point(self, most_bits: int) -> list[Trained]:
        usable = (w for w in self.weights if w.entry.is_fixed_point)
        return [weight for weight in usable if weight.entry.bits <= most_bits]

    def in_floats(self, values: np.ndarray, axes: list[int]) -> Found | None:
        """For a float constant, whose channels lie along one of `axes`."""
        for axis in axes:
            if found := self._match(values, axis, np.ones(values.shape[axis]), MOST_BITS, 0.02):
                return found
        return None

    def in_kernel(self, values: np.ndarray, scales: np.ndarray, axis: int) -> Found | None:
        """For int8 values that the converter has spread over ±127 in each channel."""
        if len(scales) > 1 or values.shape[axis] == 1:
            return self._match(values, axis, scales, 8, 0.5)
        flat = self._match(values.reshape(1, -1), 0, scales, 8, 0.5)
        return flat and Found(flat.mantissas.reshape(values.shape), flat.scales, axis)

    def in_table(self, values: np.ndarray, tolerance: float, by_row: bool) -> Found | None:
        """For a weight that lies as it was trained, with no value further off than `tolerance`.

        Unless `by_row`, it must have a single exponent.
        """
        for weight in self._fixed_point(8):
            mantissas, steps = weight.mantissas, weight.steps
            has_rows = mantissas.shape == values.shape and steps.shape == (len(values), 1)
            if mantissas.size != values.size or not (steps.size == 1 or (by_row and has_rows)):
                continue
            # The converter cuts a table off at the range that calibration has seen.
            cut = np.clip(mantissas * np.float32(steps), values.min(), values.max())
            if np.abs(cut.ravel() - values.ravel()).max() <= tolerance:
                weight.is_held = True
                return Found(mantissas.reshape(values.shape), steps.ravel(), 0)
        return None

    def _match(
        self, values: np.ndarray, axis: int, scales: np.ndarray, most_bits: int, slack: float
    ) -> Found | None:
        moved = np.moveaxis(values, axis, 0)
        channels = moved.reshape(len(moved), -1).astype(np.float32)
        tops = np.abs(channels).max(1)
        # The converter coarsens a channel that is too small for its bias to fit 32 bits.
        live = tops == 127 if values.dtype == np.int8 else tops > 1e-30
        if not live.any() or not np.isfinite(tops).all():
            return None
        first = int(np.argmax(live))
        for sliced in (False, True):
            found = None
            for weight, part in self._parts(channels, first, most_bits, sliced):
                if (result := _recovered(channels[live], part[live], slack)) is None:
                    continue
                mantissas = np.where(live[:, None] | (values.dtype != np.int8), 0, channels)
                steps = np.full(len(channels), 1.0 if values.dtype == np.int8 else result[1].min())
                mantissas[live], steps[live] = result
                mantissas = np.moveaxis(mantissas.astype(part.dtype).reshape(moved.shape), 0, axis)
                found = found or Found(mantissas, _snapped(steps * scales), axis)
                weight.is_held = True  # Equal weights share a constant, so the search goes on.
            if found:
                return found
        return None

    def _parts(
        self, channels: np.ndarray, first: int, most_bits: int, sliced: bool
    ) -> Iterator[tuple[Trained, np.ndarray]]:
        """Whole weights, or runs of their channels, whose channel `first` is about that one."""
        count, length = channels.shape
        wanted = _profiles(channels[[first]])
        for weight in self._fixed_point(most_bits):
            size = weight.mantissas.size
            if size > channels.size if sliced else size == channels.size:
                for trained in weight.groupings(length):
                    firsts = trained[first : first + len(trained) - count + 1]
                    is_near = np.abs(_profiles(firsts) - wanted).max(1) < 0.005
                    yield from ((weight, trained[i : i + count]) for i in np.flatnonzero(is_near))


def _is_kernel(entry: Entry) -> bool:
    weight = entry.variable
    is_quantized = isinstance(weight, storage.Weight) and weight.format is not None
    return is_quantized and weight.ndim > 1 and "bias" not in weight.name


def _profiles(channels: np.ndarray) -> np.ndarray:
    """Each channel's magnitudes in order, over its largest."""
    sizes = np.sort(np.abs(channels), axis=1).astype(np.float32)
    return sizes / np.maximum(sizes[:, -1:], 1e-38)


def _recovered(
    channels: np.ndarray, trained: np.ndarray, slack: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The mantissas of `channels` and their steps, if they have the magnitudes of `trained`."""
    wanted = np.sort(np.abs(trained), axis=1)
    if not wanted[:, -1].all():
        return None
    steps = np.abs(channels).max(1).astype(float) / wanted[:, -1]
    exact = channels / steps[:, None].astype(np.float32)
    mantissas = np.rint(exact)
    if np.abs(exact - mantissas).max() > slack:
        return None
    return (mantissas, steps) if np.array_equal(np.sort(np.abs(mantissas), 1), wanted) else None


def _snapped(steps: np.ndarray) -> np.ndarray:
    """A step that nothing was folded into is a power of two, but for the converter's rounding."""
    powers = 2.0 ** np.rint(np.log2(steps))
    return np.where(np.abs(steps / powers - 1) < 1e-6, powers, steps)
