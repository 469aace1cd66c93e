"""Making variables, and reaching what is behind them."""

import contextlib
from collections.abc import Callable, Iterator
from copy import copy as shallow_copy
from typing import Any

import keras
import tensorflow as tf
from keras.src.backend.common import global_state
from keras.src.backend.common.variables import initialize_all_variables
from tensorflow.python.ops.resource_variable_ops import ResourceVariable

from tf_lowprec import _scopes

_TF_FUNCTIONS_PRIORITY = 50  # That of the variable creator which a `tf.function` installs.


def raw(variable: Any) -> tf.Variable:
    """The `tf.Variable` behind a Keras variable, whatever scope is open.

    For a `StoragelessVariable` it is that of its main source.
    """
    if not isinstance(variable, keras.Variable):
        return variable
    return getattr(variable, "_main_source", variable)._value


def unique_id(variable: keras.Variable) -> str:
    """The key under which Keras's optimizers know the variable."""
    return raw(variable)._unique_id


def in_stateless_scope() -> bool:
    return global_state.get_global_attribute("stateless_scope") is not None


def stateless_value(variable: keras.Variable) -> tf.Tensor | None:
    """The value that the open `StatelessScope` has for the variable, if it has one."""
    scope = global_state.get_global_attribute("stateless_scope")
    value = None if scope is None else scope.get_current_value(variable)
    return None if value is None else tf.convert_to_tensor(value)


def growing_variable(dtype: tf.DType, device: str) -> tf.Variable:
    """A scalar zero of no static shape, which no strategy or `tf.function` hears of."""
    with tf.init_scope(), tf.device(device):
        return ResourceVariable(tf.zeros((), dtype), trainable=False, shape=tf.TensorShape(None))


def grow(variable: tf.Variable, shape: Any) -> None:
    """Fills a `growing_variable` with zeros of the shape that it keeps from then on."""
    with tf.init_scope():
        variable.assign(tf.zeros(shape, variable.dtype))
    variable._shape = tf.TensorShape(shape)


def hold(variable: keras.Variable, value: Any) -> bool:
    """Assigns a value of any dtype and shape. Returns whether that took a new `tf.Variable`.

    The old one is emptied, so that a function which was traced with it fails, and does not go on
    with old values.
    """
    value, old = tf.convert_to_tensor(value), variable._value
    copies = getattr(old, "values", [old])
    if value.dtype == old.dtype and value.shape.is_compatible_with(old.shape):
        for copy in copies:
            copy.assign(value)
        return False
    strategy: Any = getattr(old, "distribute_strategy", None)
    is_open = strategy is None or tf.distribute.has_strategy()
    with tf.init_scope(), contextlib.nullcontext() if is_open else strategy.scope():
        new = variable_like(variable, value, watched=old.trainable)
        for copy in copies:
            tf.raw_ops.AssignVariableOp(resource=copy.handle, value=tf.zeros([0, 0], old.dtype))
    variable._value, variable._dtype = new._value, new._dtype
    variable._shape, variable._ndim = new._shape, new._ndim
    return True


def handles(variable: keras.Variable) -> list[tf.Tensor]:
    """The resource handles of a variable's copies."""
    return [copy.handle for copy in getattr(raw(variable), "values", [raw(variable)])]


@contextlib.contextmanager
def _global_attribute(name: str, value: object) -> Iterator[None]:
    before = global_state.get_global_attribute(name)
    global_state.set_global_attribute(name, value)
    try:
        yield
    finally:
        global_state.set_global_attribute(name, before)


def as_in_this_call() -> Callable[[], contextlib.AbstractContextManager[None]]:
    """Returns what makes a later block see the `training` flag and its kin as they are now."""
    context = shallow_copy(global_state.get_global_attribute("current_call_ctx"))
    return lambda: _global_attribute("current_call_ctx", shallow_copy(context))


@contextlib.contextmanager
def real_variables() -> Iterator[None]:
    """Lets code create and assign variables even while Keras traces a layer to build it."""
    with _global_attribute("stateless_scope", None), tf.init_scope():
        initialize_all_variables()
        yield


@contextlib.contextmanager
def without_values() -> Iterator[None]:
    """A scope whose new variables have shapes alone. Keras would give them values afterwards."""
    scope = keras.StatelessScope(initialize_variables=False)
    with _global_attribute("uninitialized_variables", []), scope:
        yield


@contextlib.contextmanager
def outside_the_trace() -> Iterator[None]:
    """A scope in which new variables are made at once, unless a strategy has to make them.

    A `tf.function` that sees a variable being made is traced a second time, and keeps the initial
    value. So its own creator is left out, and those of the user's are kept.
    """
    if tf.distribute.has_strategy():
        yield
        return
    with tf.init_scope():
        graph = tf.compat.v1.get_default_graph()
        kept = [c for c in graph._variable_creator_stack if c[0] != _TF_FUNCTIONS_PRIORITY]
        with _scopes.changed([graph], "_variable_creator_stack", kept):
            yield


def creating(dtype: str) -> contextlib.AbstractContextManager[object]:
    """A scope for making a variable whose initial value is the same on every worker.

    MultiWorkerMirroredStrategy broadcasts initial values, and cannot for narrow integers.
    """
    extended = tf.distribute.get_strategy().extended
    is_affected = hasattr(extended, "_num_workers") and dtype in ("int8", "int16")
    return _scopes.changed([extended] * is_affected, "_num_workers", 1)


def variable_like(
    like: keras.Variable, value: Any, *, watched: bool, suffix: str = ""
) -> keras.Variable:
    """A variable that holds `value`, with the name, path and settings of `like`.

    Tapes follow a `watched` variable, even if it starts out frozen. One with a `suffix` is state
    that belongs to `like`, and is never trainable.
    """
    value = tf.convert_to_tensor(value)
    with creating(value.dtype.name):
        variable = keras.Variable(
            lambda shape, dtype: value,
            shape=tuple(value.shape),
            dtype=value.dtype.name,
            name=like.name + suffix,
            trainable=watched,
            autocast=like._autocast,
            aggregation=like.aggregation,
            synchronization=like.synchronization,
        )
    variable._path = like.path + suffix
    if not suffix:
        variable.trainable = like.trainable
    return variable
