"""Decides what a claimed weight reads as.

Left to itself it reads as what is stored. In a converted layer's `Call`, which is a `Scope`, it
reads on its grid and its gradient is rounded. In a scope with a `Mode` it reads as the mode says.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import keras
import tensorflow as tf

from tf_lowprec import _internals

_active: contextvars.ContextVar["Scope | None"] = contextvars.ContextVar("scope", default=None)


@dataclasses.dataclass(frozen=True, eq=False)
class Mode:
    """Runs converted layers on weights from elsewhere, and rounds no gradient.

    Attributes:
        weights: Gives what a `Weight` reads as.
        rounds_activations: Whether layers round their inputs, or compute in float throughout.
        inputs: Gives what a layer takes in place of its first argument.
        rows: If it is set, gives what some rows of a `Weight` read as, by their ids or by a
            slice. A large table is then never copied whole.
    """

    weights: Callable[[keras.Variable], tf.Tensor]
    rounds_activations: bool
    inputs: Callable[[Any, Any], Any] = lambda layer, x: x
    rows: Callable[[keras.Variable, tf.Tensor | slice], tf.Tensor] | None = None

    def place(self, op: tf.Operation) -> str:
        """Serves as a device function, and leaves every op where it is.

        A `tf.function` keeps a trace for each device function. So one in the user's layer is traced
        anew in this mode, and training never takes that trace for its own.
        """
        return op.device


def _constant(weight: keras.Variable) -> tf.Tensor:
    with tf.init_scope():
        values = weight.on_grid().numpy()
    return tf.constant(values)


CONSTANTS = Mode(_constant, rounds_activations=False)
FLOAT = Mode(lambda weight: weight.stored(), rounds_activations=False)
ON_GRID = Mode(lambda weight: weight.on_grid(), rounds_activations=False)


def active() -> "Scope | None":
    """Returns the innermost scope that is open."""
    return _active.get()


class Scope:
    """A context in which weights read differently. By default it has the outer scope's `mode`.

    One that `is_outermost` hides the scopes around it, and their modes.
    """

    # Whether a weight that is written in this scope counts on small changes to add up.
    writes_add_up = True

    def __init__(self, mode: Mode | None = None, *, is_outermost: bool = False) -> None:
        self.outer = None if is_outermost else active()
        self.mode: Mode | None = mode or (self.outer.mode if self.outer else None)
        self.graph = _internals.function_graph()

    def __enter__(self) -> Self:
        self._exits = contextlib.ExitStack()
        outer = self.outer
        placed = outer and outer.graph is self.graph and outer.mode is self.mode
        if self.mode and self.graph and not placed:
            self._exits.enter_context(tf.compat.v1.device(self.mode.place))
        self._exits.callback(_active.reset, _active.set(self))
        return self

    def __exit__(self, *_: object) -> None:
        self._exits.close()

    def read(self, weight: keras.Variable) -> tf.Tensor:
        if self.mode is not None:
            return self.mode.weights(weight)
        return self.outer.read(weight) if self.outer else weight.plain_value()

    def forget(self, weight: keras.Variable) -> None:
        """Drops what is remembered of a weight that is about to change."""
        if self.outer is not None:
            self.outer.forget(weight)
