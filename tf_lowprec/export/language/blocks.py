"""Puts a tensor's rows into GGUF's types."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from tf_lowprec.export.language.architectures import Description
from tf_lowprec.export.language.tensors import Rows
from tf_lowprec.measure.error import Error

MOST_LOSS = 1e-3  # Of a tensor's relative error.
_BLOCK = 32
_Q8_0 = np.dtype([("step", "<f2"), ("mantissas", "i1", _BLOCK)])
# The powers of two that float16 holds.
_LEAST_STEP, _MOST_STEP = 2.0**-24, 2.0**15


@dataclasses.dataclass(frozen=True)
class Stored:
    """A tensor of the model, as llama.cpp wants it."""

    model: Description
    name: str

    @property
    def shape(self) -> tuple[int, ...]:
        return self.model.tensors[self.name].shape

    def pieces(self) -> Iterator[Rows]:
        kind, layer = self.model.kind, self.name.split(".")[-2]
        for rows in self.model.tensors[self.name].pieces():
            if kind.startswith("gemma") and layer.endswith("norm"):
                rows = Rows(rows.floats() + 1, np.ones((1, 1), np.float32))
            elif kind in ("llama", "mistral") and layer in ("attn_q", "attn_k"):
                # The rope pairs the two halves of a head, and llama.cpp's pairs neighbours.
                halves = np.arange(len(rows.values)).reshape(
                    -1, 2, self.model.config["head_dim"] // 2
                )
                order = halves.swapaxes(1, 2).ravel()
                rows = Rows(rows.values[order], rows.steps[order])
            yield rows

    def type(self) -> str:
        """Chooses the smallest type that loses under `MOST_LOSS`."""
        if len(self.shape) == 1:
            return "F32"  # llama.cpp adds a vector, or multiplies by one, only in float32.
        is_int8, is_exact = self.shape[1] % _BLOCK == 0, True
        for rows in self.pieces():
            is_int8 &= rows.values.dtype == np.int8 and rows.steps.shape[1] == 1
            is_exact &= bool(((rows.steps >= _LEAST_STEP) & (rows.steps <= _MOST_STEP)).all())
        if is_int8 and (is_exact or self._loss("Q8_0") < MOST_LOSS):
            return "Q8_0"
        return "F16" if self._loss("F16") < MOST_LOSS else "F32"

    def _loss(self, type: str) -> float:
        error = Error()
        for rows in self.pieces():
            error.add([rows.floats()], [decoded(encoded(rows, type), type)])
        return error.relative()


def encoded(rows: Rows, type: str) -> np.ndarray:
    """Returns the bytes of each row. In Q8_0 every block of a row repeats the row's step."""
    with np.errstate(over="ignore"):
        if type != "Q8_0":
            return np.ascontiguousarray(rows.floats(), "<f2" if type == "F16" else "<f4").view("u1")
        blocks = np.empty((len(rows.values), rows.values.shape[1] // _BLOCK), _Q8_0)
        blocks["step"], blocks["mantissas"] = rows.steps, rows.values.reshape(*blocks.shape, -1)
    return blocks.view("u1")


def decoded(data: np.ndarray, type: str) -> np.ndarray:
    """Reads such bytes with the `gguf` package's own code."""
    import gguf

    with np.errstate(invalid="ignore"):
        return gguf.dequantize(data, gguf.GGMLQuantizationType[type])
