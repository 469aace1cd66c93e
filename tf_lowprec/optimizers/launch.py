"""Runs an update kernel on a variable's state.

Compiling a kernel takes far longer than many updates of a small variable. So all small variables
share one kernel, on their values repeated to one length, which changes no maximum. That takes
exponents that belong to the whole tensor or to single values, as those of a bias do.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from tf_lowprec.formats import fusion
from tf_lowprec.formats.layout import Layout
from tf_lowprec.optimizers.step import Clock, Recipe, State

_SHARED_LENGTH = 512
_SINGLE_VALUES = Layout(rows=(0,), channels=(0,))

Kernel = Callable[..., tf.Tensor]


def launch(
    kernel: Kernel, state: State, tensor: tf.Tensor, clock: Clock, recipe: Recipe
) -> tf.Tensor:
    shape = state.weight.values.shape
    size = shape.num_elements()
    variables = [v for v in tf.nest.flatten(state) if v is not None]
    if not (shape.rank and 0 < size <= _SHARED_LENGTH and _can_repeat(shape, recipe)):
        return fusion.run(kernel, state, tensor, clock, recipe=recipe)
    recipe = dataclasses.replace(recipe, layout=_SINGLE_VALUES)
    places = tf.constant(np.arange(_SHARED_LENGTH, dtype=np.int32) % size)

    def repeated(x: Any) -> Any:
        if x is None:
            return None
        return tf.gather(tf.reshape(x, [-1]), places) if x.shape.rank else tf.convert_to_tensor(x)

    values = tf.nest.map_structure(repeated, state)
    finite, results = fusion.run(
        _on_values, values, repeated(tensor), clock, kernel=kernel, recipe=recipe
    )
    for variable, value in zip(variables, results, strict=True):
        variable.assign(
            tf.reshape(value[:size], shape) if variable.shape.rank else value, read_value=False
        )
    return finite


def _can_repeat(shape: tf.TensorShape, recipe: Recipe) -> bool:
    return all(
        format.rounding != "dithered"
        and format.exponent_shape(shape, recipe.layout) in (None, (), tuple(shape))
        for format in (recipe.weights, recipe.state)
        if format is not None
    )


@dataclasses.dataclass(eq=False)
class _Cell:
    """Stands in for a variable."""

    value: tf.Tensor

    def __tf_tensor__(self, dtype: Any = None, name: Any = None) -> tf.Tensor:
        return self.value

    def __getattr__(self, name: str) -> Any:
        if name not in ("dtype", "shape"):
            raise AttributeError(name)
        return getattr(self.value, name)

    def assign(self, value: tf.Tensor) -> None:
        self.value = value


def _on_values(values: State, *operands: Any, kernel: Kernel, recipe: Recipe) -> Any:
    cells = tf.nest.map_structure(lambda x: None if x is None else _Cell(x), values)
    finite = kernel(cells, *operands, recipe=recipe)
    return finite, [cell.value for cell in tf.nest.flatten(cells) if cell is not None]
