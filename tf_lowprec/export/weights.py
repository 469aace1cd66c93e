"""A model's weights as mantissas and exponents."""

import dataclasses
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.formats.base import Encoded
from tf_lowprec.inspection import tree
from tf_lowprec.layers.wrapper import display_name
from tf_lowprec.weights.variables import Weight


@dataclasses.dataclass(frozen=True)
class Entry:
    """One variable. `values` are mantissas if there is an `exponent`, and plain values if not.

    With a `table`, they are bit patterns, and that has the value of each.
    """

    name: str
    variable: keras.Variable
    values: tf.Tensor
    exponent: Any = None
    bits: int = 0
    table: np.ndarray | None = None

    @property
    def is_fixed_point(self) -> bool:
        return self.exponent is not None and self.table is None

    @property
    def is_fine(self) -> bool:
        """Whether it has an exponent for each channel, row or block."""
        return np.ndim(self.exponent) > 0

    @property
    def size(self) -> int:
        return self.values.shape.num_elements()

    def numbers(self, values: tf.Tensor) -> tf.Tensor:
        """Returns the float32 numbers that `values` of this kind stand for, before any scaling."""
        if self.table is not None:
            values = tf.gather(self.table, tf.cast(values, tf.int32))
        return tf.cast(values, tf.float32)

    def decoded(self) -> tf.Tensor:
        exponent = None if self.exponent is None else tf.constant(self.exponent)
        return Encoded(self.numbers(self.values), exponent).decoded()


def entries(model: keras.Model) -> list[Entry]:
    """Encodes each of `variables`."""
    return [entry_of(name, variable) for name, variable in variables(model).items()]


def variables(model: keras.Model) -> dict[str, keras.Variable]:
    """Finds every variable once, as `layer/variable`. Refuses a model not worth exporting."""
    if not isinstance(model, keras.Layer):
        raise ValueError(f"`model` must be a Keras model. Received: model={model!r}")
    found: dict[str, keras.Variable] = {}
    seen: set[int] = set()
    for ancestors, layer in tree.walk(model):
        for variable in _internals.own_weights(layer) + _internals.own_state(layer):
            if id(variable) in seen:
                continue
            name = f"{display_name(ancestors, layer)}/{variable.name}"
            while name in found:
                name += "_"
            seen.add(id(variable))
            found[name] = variable
    if not any(isinstance(variable, Weight) and variable.format for variable in found.values()):
        raise ValueError(
            f"Model {model.name!r} has no quantized weights. Convert it with `quantize_model`, "
            f"and build it, before exporting."
        )
    return found


def entry_of(name: str, variable: keras.Variable, on_grid: tf.Tensor | None = None) -> Entry:
    """Encodes a variable. For a weight, other values that are `on_grid` can replace its own."""
    if not isinstance(variable, Weight):
        return Entry(name, variable, tf.convert_to_tensor(variable))
    format = variable.format
    if format is None or format.exponent_shape(variable.shape, variable.layout) is None:
        return Entry(name, variable, variable.on_grid() if on_grid is None else on_grid)
    stored = format.split(variable.stored() if on_grid is None else on_grid, layout=variable.layout)
    if not stored.is_finite():
        raise ValueError(f"Weight {name!r} holds NaN or infinity, and cannot be exported.")
    table = format.code_values
    values = stored.values if table is None else tf.constant(_codes(stored.values.numpy(), table))
    return Entry(name, variable, values, np.asarray(stored.exponent), format.width, table)


def _codes(values: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Looks up each value's first index in `table`, so that zero never gets the code of -0."""
    order = np.argsort(table, kind="stable")
    return order[np.searchsorted(table[order], values)].astype(np.uint8)
