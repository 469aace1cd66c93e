"""The channels of an output, and how far the values of each one spread."""

from collections.abc import Iterator

import numpy as np

_LEAST_VALUES = 8  # Fewer values of a channel say too little about its spread.
_LEAST_ACTIVE = 1 / 8  # The share of a channel's values that must lie above its lowest one.


def axes(answers: list[np.ndarray]) -> Iterator[int]:
    """The axes that may hold the channels: the last, and the shortest, for channels first."""
    shapes = [_with_channels(y).shape for y in answers]
    for axis in dict.fromkeys([len(shapes[0]) - 1, 1 + int(np.argmin(shapes[0][1:]))]):
        is_fixed = len({shape[axis] for shape in shapes}) == 1 and shapes[0][axis] > 0
        if is_fixed and sum(y.size for y in answers) >= _LEAST_VALUES * shapes[0][axis]:
            yield axis


def columns(answers: list[np.ndarray], axis: int) -> np.ndarray:
    """All answers as one matrix, with a column for each index of `axis`."""
    moved = (np.moveaxis(_with_channels(y), axis, -1) for y in answers)
    return np.concatenate([y.reshape(-1, y.shape[-1]) for y in moved])


def spreads(values: np.ndarray) -> np.ndarray:
    """The standard deviation of each column. It is 0 for one that holds NaN or infinity.

    A column that is constant, or that a ReLU nearly always holds at its lowest value, has no spread
    to speak of, and gets that of the whole matrix.
    """
    is_finite = np.isfinite(values).all(0)
    values = np.where(is_finite, values, 0)
    own, low = values.std(0, dtype=float), values.min(0)
    is_idle = np.mean(values - low > 1e-5 * np.abs(low), 0) < _LEAST_ACTIVE
    return is_finite * np.where(is_idle, np.maximum(own, values.std(dtype=float)), own)


def _with_channels(y: np.ndarray) -> np.ndarray:
    return y.reshape(-1, 1) if y.ndim < 2 else y
