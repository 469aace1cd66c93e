"""Recovers the trained mantissas from a float constant that the converter has made of a weight.

The converter transposes and slices a weight, and folds a normalization into it. Each channel is
still its mantissas times some number. If the largest mantissa was `k`, dividing the channel by
`max|x| / k` gives them all back. A result counts only if it reproduces the constant, so storing it
never changes what the file computes. The work is linear in the size of the constant.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tf_lowprec.export.weights import Entry
from tf_lowprec.weights.variables import Weight

MOST_BITS = 16
_ROUNDING = 1e-6  # The relative error that the converter's float32 arithmetic can leave.
_ZERO = 1e-30  # A channel with no larger value counts as all zeros.
_PROBES = 16  # The channels that are compared to find where a slice starts.
_MOST_STARTS = 4  # More places than one fit a slice only if channels repeat.


class Channels(NamedTuple):
    """The largest magnitude in each channel and the sum of them all, which no transpose changes."""

    tops: np.ndarray
    sums: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, axes: tuple[int, ...]) -> "Channels":
        """A channel is an index of `axes`."""
        sizes, others = np.abs(values), _others(values.ndim, axes)
        tops, sums = sizes.max(others).astype(float), sizes.sum(others, dtype=float)
        return cls(np.ravel(tops), np.ravel(sums))


@dataclasses.dataclass(eq=False)
class Trained:
    """A kernel or table of the model, and whether the file holds its mantissas."""

    entry: Entry
    is_held: bool = False
    _channels: dict[tuple[int, ...], Channels] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def mantissas(self) -> np.ndarray:
        return self.entry.values.numpy()

    def groupings(self, length: int) -> Iterator[tuple[Channels, np.ndarray]]:
        """Each way to cut it into channels of `length` values, with the step of each channel."""
        shape = self.mantissas.shape
        own = tuple(sorted(self.entry.variable.layout.channels))
        for axes in dict.fromkeys([own, *((i,) for i in range(len(shape))), ()]):
            others = _others(len(shape), axes)
            if math.prod(shape[i] for i in others) == length:
                if axes not in self._channels:
                    self._channels[axes] = Channels.of(self.mantissas, axes)
                first = tuple(0 if i in others else slice(None) for i in range(len(shape)))
                exponents = np.broadcast_to(self.entry.exponent, shape)[first]
                yield self._channels[axes], 2.0 ** np.ravel(exponents)


@dataclasses.dataclass(frozen=True, eq=False)
class Found:
    """A constant as mantissas of `weight`, times one scale or one for each index of `axis`."""

    weight: Trained
    mantissas: np.ndarray
    scales: np.ndarray
    axis: int


def kernels(entries: list[Entry]) -> dict[int, Trained]:
    """The quantized kernels and tables, by the `id` of their variables."""
    return {
        id(weight): Trained(entry)
        for entry in entries
        if isinstance(weight := entry.variable, Weight) and weight.format is not None
        if weight.ndim > 1 and "bias" not in weight.name
    }


def find(values: np.ndarray, weights: list[Trained], usual_axis: int | None) -> Found | None:
    """`values` as all or part of one of `weights`, whose channels most likely lie on `usual_axis`.

    A weight that is there at its trained size goes before one that is only proportional.
    """
    # A channel of a single value is proportional to any other, so that proves nothing elsewhere.
    axes = [i for i, n in enumerate(values.shape) if n < values.size or i == usual_axis]
    axes.sort(key=lambda i: i != usual_axis)
    measured = functools.cache(functools.partial(Channels.of, values))
    options = []
    for apart in [*((i,) for i in axes), ()]:
        length = values.size // math.prod(values.shape[i] for i in apart)
        for weight in weights:
            for trained, steps in weight.groupings(length):
                for part, is_scaled in _parts(measured(apart), trained, steps):
                    is_slice = weight.mantissas.size != values.size
                    options.append(((is_scaled, is_slice), weight, apart, part))
    for _, weight, apart, part in sorted(options, key=lambda option: option[0]):
        if found := _recovered(values, apart, measured(apart), part, weight):
            return found
    return next(filter(None, (_rows_of(weight, values) for weight in weights)), None)


def _rows_of(weight: Trained, values: np.ndarray) -> Found | None:
    """`values` as neighbouring rows of a table, as a fixed length takes of a table of positions.

    Such a slice cuts through channels that are columns, so their largest mantissas may be missing.
    """
    table, steps = weight.mantissas, 2.0 ** np.atleast_2d(weight.entry.exponent)
    if table.ndim != 2 or values.shape[-1] != table.shape[1] or len(steps) > 1:
        return None
    rows = values.reshape(-1, table.shape[1]) / steps
    for start in np.flatnonzero((table == rows[0]).all(1))[:_MOST_STARTS]:
        if np.array_equal(part := table[start : start + len(rows)], rows):
            scales = steps[0] if np.ptp(steps) else steps[0, :1]
            return Found(
                weight, part.reshape(values.shape), scales, (values.ndim - 1) * (len(scales) > 1)
            )
    return None


def _others(rank: int, axes: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(i for i in range(rank) if i not in axes)


def _parts(
    constant: Channels, trained: Channels, steps: np.ndarray
) -> Iterator[tuple[Channels, bool]]:
    """Runs of trained channels that the constant may be, and whether each has been scaled."""
    count, live = len(constant.tops), np.flatnonzero(constant.tops > _ZERO)
    if not np.isfinite(constant.sums).all():
        return
    starts = np.arange(len(trained.tops) - count + 1)
    is_scaled = np.zeros(len(starts), bool)
    for i in live[:: len(live) // _PROBES + 1]:
        tops, sums = trained.tops[starts + i], trained.sums[starts + i]
        predicted = tops * (constant.sums[i] / constant.tops[i])
        fits = (tops > 0) & (np.abs(predicted - sums) <= 2 * _ROUNDING * sums)
        is_scaled |= tops * steps[starts + i] != constant.tops[i]
        starts, is_scaled = starts[fits], is_scaled[fits]
    for i in np.argsort(is_scaled, kind="stable")[:_MOST_STARTS]:
        run = slice(starts[i], starts[i] + count)
        if len(live) or not trained.tops[run].any():
            yield Channels(trained.tops[run], trained.sums[run]), bool(is_scaled[i])


def _recovered(
    values: np.ndarray, axes: tuple[int, ...], constant: Channels, part: Channels, weight: Trained
) -> Found | None:
    """The mantissas of `values`, if they are whole numbers with the magnitudes of `part`."""
    live = constant.tops > _ZERO
    if not part.tops[live].all():
        return None
    steps = np.ones(len(live))
    if live.any():
        steps[live] = _snapped(constant.tops[live] / part.tops[live])
        steps[~live] = steps[live].min()
    shape = [-1 if i in axes else 1 for i in range(values.ndim)]
    exact = values / np.float32(np.where(live, steps, np.inf)).reshape(shape)
    mantissas = np.rint(exact).astype(weight.mantissas.dtype)
    exact -= mantissas
    if max(exact.max(), -exact.min()) > _ROUNDING * 2**weight.entry.bits:
        return None
    if not np.array_equal(Channels.of(mantissas, axes).sums[live], part.sums[live]):
        return None
    if np.ptp(steps) <= _ROUNDING * steps[0]:  # LiteRT misreads equal scales per channel.
        return Found(weight, mantissas, steps[:1], 0)
    return Found(weight, mantissas, steps, axes[0])


def _snapped(steps: np.ndarray) -> np.ndarray:
    """Makes a step an exact power of two if only the converter's rounding keeps it from that."""
    powers = 2.0 ** np.rint(np.log2(steps))
    return np.where(np.abs(steps / powers - 1) < _ROUNDING, powers, steps)
