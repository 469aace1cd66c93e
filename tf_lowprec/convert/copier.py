"""Copies a model object by object, as float32 and without rounding.

Rebuilding from configs would lose layers that have none, attributes set after construction, adapted
state and shared sublayers.
"""

import copy
import functools
import types
from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.inspection import normalization, tree
from tf_lowprec.inspection.kinds import original_class
from tf_lowprec.layers import hooks
from tf_lowprec.layers.quantizer import quantizer_of
from tf_lowprec.layers.wrapper import QuantizeWrapper
from tf_lowprec.weights.variables import Weight

Wrap = Callable[[keras.Layer, keras.Layer], keras.Layer]
# Objects from these packages hold no layers, and are shared with the original.
_LIBRARIES = ("builtins", "keras", "tensorflow", "numpy", "logging", "threading", "tf_lowprec")


class ConversionError(ValueError):
    """A layer could not be copied or wrapped."""


class Copier:
    """Makes one copy of each layer, variable and metric that it is given or finds.

    Args:
        model: The model to be copied.
        wrap: Called as `wrap(original, copy)` for the layers of a Sequential or Functional model.
            What it returns takes the copy's place in the graph.

    Attributes:
        variables: Each copied variable, with the value that it started from.
    """

    def __init__(self, model: keras.Layer, wrap: Wrap | None = None) -> None:
        self._wrap = wrap
        self.variables: list[tuple[keras.Variable, tf.Tensor]] = []
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._placed: dict[int, Any] = {}
        self._weights = {id(w) for x in tree.layers_in(model) for w in _internals.own_weights(x)}
        self._parts = {id(x) for x in [*tree.layers_in(model), *model.variables]}
        self._wrapped_graphs = {id(graph) for graph in _graphs_from(model)} if wrap else set()

    def __call__(self, value: Any) -> Any:
        if value is None or isinstance(value, str | int | float | type | types.ModuleType):
            return value
        if id(value) not in self._copies:
            self._remember(value, self._copy(value))
        return self._copies[id(value)][1]

    def _remember(self, old: Any, new: Any) -> Any:
        self._copies[id(old)] = old, new  # Holding `old` keeps its id from being reused.
        return new

    def _copy(self, value: Any) -> Any:
        if isinstance(value, QuantizeWrapper):
            layer = self(value.layer)
            layer.name = value.name  # Outputs and losses go by this name.
            return layer
        if isinstance(value, keras.Layer):
            return with_layer_in_errors(value, self._layer, value)
        if isinstance(value, keras.Metric):
            return self._fill(value, _internals.blank_like(value, type(value)))
        if isinstance(value, keras.Operation):
            return _internals.copy_operation(value)
        if isinstance(value, keras.Variable):
            return self._variable(value)
        if isinstance(value, tf.Variable):
            return tf.Variable(value.read_value(), trainable=value.trainable)
        if isinstance(value, keras.optimizers.Optimizer):
            return type(value).from_config(value.get_config())
        if isinstance(value, list | tuple | dict | set):
            return self._container(_internals.plain_container(value))
        if isinstance(value, types.MethodType):
            return types.MethodType(value.__func__, self(value.__self__))
        if isinstance(value, functools.partial):
            return functools.partial(self(value.func), *self(value.args), **self(value.keywords))
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, tf.types.experimental.PolymorphicFunction):
            return tf.function(self(value.python_function), input_signature=value.input_signature)
        is_foreign = type(value).__module__.split(".")[0] not in _LIBRARIES
        if isinstance(value, keras.random.SeedGenerator) or (
            is_foreign and self._holds_state(value)
        ):
            new = self._remember(value, copy.copy(value))
            vars(new).update({name: self(item) for name, item in vars(value).items()})
            return new
        return value

    def _layer(self, old: keras.Layer) -> keras.Layer:
        if isinstance(old, keras.layers.InputLayer):
            config = old.get_config()
            half = config["dtype"] in ("float16", "bfloat16")
            return type(old).from_config({**config, "dtype": "float32"} if half else config)
        new = self._remember(old, _internals.blank_like(old, original_class(old)))
        is_wrapped_graph = id(old) in self._wrapped_graphs
        if tree.is_graph(old):
            _internals.copy_graph(old, new, self._place if is_wrapped_graph else self)
        normalization.carry_over(old, self._fill(old, new))
        # A graph computes nothing itself. Its policy only tells `compile` to scale the loss.
        is_float = new.quantization_mode is None and keras.backend.is_float_dtype(new.compute_dtype)
        if is_float and not (is_wrapped_graph and new.variable_dtype == "float32"):
            new.dtype_policy = "float32"
        return new

    def _fill(self, old: Any, new: Any) -> Any:
        quantizer = quantizer_of(old)
        self._remember(old, new)

        def is_users(name: str, value: Any) -> bool:
            own = hooks.original(value)
            is_hook = own is not value and getattr(own, "__func__", 0) is getattr(type(old), name)
            return not (is_hook or (quantizer and quantizer.added(value)))

        _internals.copy_attributes(old, new, lambda value: self(hooks.original(value)), is_users)
        return new

    def _place(self, old: Any) -> Any:
        """Returns the operation that takes the place of `old` in a copied graph."""
        if id(old) not in self._placed:
            new = self(old)
            is_leaf = isinstance(old, keras.Layer) and id(old) not in self._wrapped_graphs
            if self._wrap and is_leaf and not isinstance(old, keras.layers.InputLayer):
                new = with_layer_in_errors(old, self._wrap, old, new)
            self._placed[id(old)] = new
        return self._placed[id(old)]

    def _variable(self, old: keras.Variable) -> keras.Variable:
        is_weight = isinstance(old, Weight)
        value = old.on_grid() if is_weight else tf.convert_to_tensor(_internals.raw(old))
        watched = id(old) in self._weights or _internals.raw(old).trainable
        value = tf.cast(value, tf.float32) if value.dtype.is_floating else value
        new = _internals.variable_like(old, value, watched=watched)
        new.regularizer, new.constraint = self(old.regularizer), self(old.constraint)
        new.overwrite_with_gradient = old.overwrite_with_gradient
        # It is read back, because among several workers a variable starts from the first one's.
        self.variables.append((new, tf.convert_to_tensor(_internals.raw(new))))
        return new

    def _container(self, old: Any) -> Any:
        if isinstance(old, dict):
            new = copy.copy(old)
            new.clear()
            new.update({self(key): self(item) for key, item in old.items()})
            return new
        items = [self(item) for item in old]
        return type(old)(*items) if hasattr(old, "_fields") else type(old)(items)

    def _function(self, old: types.FunctionType) -> types.FunctionType:
        """Copies a function that refers to parts of the model, so that it refers to the copy's."""
        scope = old.__globals__
        names = [name for name in old.__code__.co_names if id(scope.get(name)) in self._parts]
        if not (names or self._holds_state(old)):
            return old
        scope = dict(scope) if names else scope
        cells = [types.CellType() for _ in old.__closure__ or ()]
        new = types.FunctionType(old.__code__, scope, old.__name__, None, tuple(cells))
        self._remember(old, functools.update_wrapper(new, old))
        scope.update({name: self(scope[name]) for name in names})
        new.__defaults__, new.__kwdefaults__ = self(old.__defaults__), self(old.__kwdefaults__)
        for cell, source in zip(cells, old.__closure__ or (), strict=True):
            cell.cell_contents = self(_contents(source))
        return new

    def _holds_state(self, value: Any, depth: int = 4) -> bool:
        if isinstance(value, keras.Layer | keras.Variable | keras.Metric):
            return True
        if depth == 0 or isinstance(value, type | types.ModuleType):
            return False
        if isinstance(value, types.FunctionType):
            items = [value.__defaults__, *map(_contents, value.__closure__ or ())]
        elif isinstance(value, types.MethodType):
            items = [value.__self__]
        elif isinstance(value, list | tuple | dict):
            items = list(value.values() if isinstance(value, dict) else value)
        else:
            items = list(getattr(value, "__dict__", {}).values())
        return any(self._holds_state(item, depth - 1) for item in items)


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The closure refers to a name that was never bound.
        return None


def _graphs_from(model: keras.Layer) -> list[keras.Layer]:
    """Lists `model` and the models nested in it, as far down as all save as graphs of layers."""
    if not _internals.saves_as_graph(model):
        return []
    return [model, *(graph for layer in model.layers for graph in _graphs_from(layer))]


def with_layer_in_errors(layer: keras.Layer, function: Callable[..., Any], *args: Any) -> Any:
    """Calls `function(*args)`, and names `layer` in any error that it raises."""
    try:
        return function(*args)
    except ConversionError:
        raise
    except Exception as error:
        raise ConversionError(
            f"Cannot convert layer {layer.name!r} ({type(layer).__name__}): {error}"
        ) from error
