"""How far one list of results is from another, summed over batches."""

import dataclasses
import math
from typing import Any

import keras
import numpy as np

from tf_lowprec import _internals
from tf_lowprec.inspection.tracing import is_float


def float_arrays(results: Any) -> list[np.ndarray]:
    """The float tensors among a layer's results, with zeros where a mask marks padding."""
    arrays = []
    for y in filter(is_float, keras.tree.flatten(results)):
        array, mask = np.asarray(y, np.float32), _internals.mask_of(y)
        if hasattr(mask, "shape") and array.shape[: len(mask.shape)] == tuple(mask.shape):
            array = np.where(
                np.reshape(mask, (*mask.shape, *[1] * (array.ndim - mask.ndim))), array, 0
            )
        arrays.append(array)
    return arrays


@dataclasses.dataclass
class Difference:
    squared_error: float = 0.0
    squared_size: float = 0.0

    def add(self, got: list[np.ndarray], wanted: list[np.ndarray]) -> None:
        for a, b in zip(got, wanted, strict=True):
            self.squared_error += float(np.sum(np.square(a - b, dtype=float)))
            self.squared_size += float(np.sum(np.square(b, dtype=float)))

    @property
    def relative(self) -> float:
        """The L2 norm of all errors over that of all wanted values."""
        if self.squared_size == 0:
            return math.inf if self.squared_error else 0.0
        return math.sqrt(self.squared_error / self.squared_size)
