"""Builds and converts a model whose large variables wait on disk.

They are real variables, so any code that builds, loads or runs a model works on them. Only their
bytes lie on the `shelf`. In the end those of the converted model come into memory.
"""

import contextlib
import contextvars
import functools
import importlib.util
import weakref
from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals, _scopes
from tf_lowprec.layers.quantizer import quantizers_in
from tf_lowprec.measure import progress
from tf_lowprec.weights import shelf

# A converted model of more bytes is not copied into memory to be saved or loaded.
_MOST_BYTES_TO_COPY = 2**26


class Parking:
    """Puts the values of new variables on a shelf, and any that are assigned to them later."""

    def __init__(self, own: shelf.Shelf) -> None:
        self.shelf = own
        self.variables = weakref.WeakValueDictionary[int, tf.Variable]()
        self._made = self._loaded = 0

    def create(self, create: Callable[..., tf.Variable], **arguments: Any) -> tf.Variable:
        """Serves as a variable creator."""
        variable = create(**arguments)
        is_plain = type(variable) is _internals.ResourceVariable and tf.executing_eagerly()
        if is_plain and shelf.is_large(variable):
            variable.assign(self.shelf.keep(variable.value()), read_value=False)
            variable.__class__, self.variables[id(variable)] = _Parked, variable
            self._made += variable.shape.num_elements()
            progress.say(f"{self._made / 1e6:,.0f} million values made")
        return variable

    def keep(self, value: tf.Tensor) -> tf.Tensor:
        self._loaded += value.shape.num_elements()
        progress.say(f"{self._loaded / 1e6:,.0f} of {self._made / 1e6:,.0f} million values set")
        return self.shelf.keep(value)

    def bring_in(self, model: keras.Model) -> keras.Model:
        """Copies the model's variables into memory, and leaves any others where they are."""
        progress.say("reading the converted weights", at_once=True)
        states = getattr(getattr(model, "optimizer", None), "variables", [])
        for variable in map(_internals.raw, [*model.variables, *states]):
            if self.variables.pop(id(variable), None) is not None:
                variable.__class__ = _internals.ResourceVariable
                variable.assign(tf.raw_ops.DeepCopy(x=variable.value()), read_value=False)
        return model


_present = contextvars.ContextVar[Parking | None]("parking", default=None)


class _Parked(_internals.ResourceVariable):
    def assign(self, value: Any, *args: Any, **kwargs: Any) -> Any:
        if (parking := _present.get()) and tf.executing_eagerly():
            value = parking.keep(tf.convert_to_tensor(value, self.dtype))
        return super().assign(value, *args, **kwargs)


def present_shelf() -> shelf.Shelf | None:
    return parking.shelf if (parking := _present.get()) else None


def parked(make: Callable[[], keras.Model], is_optional: bool = False) -> keras.Model:
    """Calls `make` with its variables parked, and returns its model with its own in memory.

    Args:
        make: Builds a float model, and returns the converted one.
        is_optional: As in `shelf.opened`.
    """
    if _present.get() or not tf.executing_eagerly():
        return make()
    stream_large_files()
    with shelf.opened(is_optional) as own, _scopes.holding(_present, parking := Parking(own)):
        try:
            with tf.variable_creator_scope(parking.create), _unmapping_safetensors():
                model = make()
            return parking.bring_in(model)
        finally:
            for variable in parking.variables.values():
                variable.__class__ = _internals.ResourceVariable


@functools.cache
def stream_large_files() -> None:
    """Keeps Keras from holding a `.keras` file in memory, if its model is parked or ours."""

    def may_copy(model: Any) -> bool:
        if not (isinstance(model, keras.Layer) and quantizers_in(model)):
            return not _present.get()
        stored = map(_internals.raw, model.weights)
        return sum(v.shape.num_elements() * v.dtype.size for v in stored) <= _MOST_BYTES_TO_COPY

    _internals.limit_files_in_memory(may_copy)


def _unmapping_safetensors() -> contextlib.AbstractContextManager[None]:
    """Makes safetensors open its file for each tensor. All that it has read stays in memory."""
    if not importlib.util.find_spec("safetensors"):
        return contextlib.nullcontext()
    module = importlib.import_module("safetensors")
    return _scopes.changed([module], "safe_open", functools.partial(_Reopened, module.safe_open))


class _Reopened:
    """Stands in for an open safetensors file."""

    def __init__(self, open: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
        self._open = functools.partial(open, *args, **kwargs)
        self._file = self._open()

    def get_tensor(self, name: str) -> Any:
        with self._open() as file:
            return file.get_tensor(name)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def __enter__(self) -> "_Reopened":
        return self

    def __exit__(self, *details: object) -> None:
        self._file.__exit__(*details)
