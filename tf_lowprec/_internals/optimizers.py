"""The inside of Keras's optimizers."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
import tensorflow as tf
from keras.src.backend.common import global_state
from tensorflow.python.distribute import distribute_lib, values_util
from tensorflow.python.distribute.values import DistributedVariable

from tf_lowprec._internals.checkpoints import CheckpointNode, StoragelessVariable

# The name under which an optimizer asks for the variables of gradient accumulation.
GRADIENT_SUM = "gradient_accumulator"


def in_stock_optimizer() -> bool:
    """Whether the `apply` of an optimizer is under way that writes to its variables as to floats.

    It has opened a name scope in its own name. One that scales the loss leaves that to another.
    """
    scopes = global_state.get_global_attribute("name_scope_stack")
    caller = scopes[-1].caller if scopes else None
    others = OptimizerAccess | keras.optimizers.LossScaleOptimizer
    return isinstance(caller, keras.optimizers.Optimizer) and not isinstance(caller, others)


class OptimizerKey:
    """Something that Keras's optimizers take for the variable with this key."""

    def __init__(self, key: Any) -> None:
        self._unique_id = key


class MirroredProxy:
    """Something that a strategy takes for one of its variables, which is `mirrored`."""

    mirrored: Any
    values: Any
    read_value: Callable[[], tf.Tensor]

    _distribute_strategy = property(lambda self: self.mirrored._distribute_strategy)
    _devices = property(lambda self: self.mirrored._devices)

    def _get_replica(self, index: int) -> Any:
        return self.values[index]

    def _dense_var_to_tensor(self, dtype: Any = None, name: Any = None, **_: Any) -> tf.Tensor:
        return tf.convert_to_tensor(self.read_value(), dtype, name=name)


def register_proxies(plain: type, mirrored: type[MirroredProxy]) -> None:
    """Makes tapes and strategies take objects of these classes for variables."""
    plain._should_act_as_resource_variable = True  # type: ignore[attr-defined]
    tf.Variable.register(plain)
    DistributedVariable.register(mirrored)


def local_replica() -> int | None:
    """The index of the replica whose step or update is under way. `None` if there is none."""
    return values_util.get_current_replica_id_as_int() if tf.distribute.has_strategy() else None


class _NoStrategy:
    """Does what Keras's optimizers ask of a strategy, by plain calls."""

    @property
    def extended(self) -> "_NoStrategy":
        return self

    def update(
        self,
        var: Any,
        fn: Callable[..., Any],
        args: Any = (),
        kwargs: Any = None,
        group: Any = True,
    ) -> Any:
        return fn(var, *args, **(kwargs or {}))

    def colocate_vars_with(self, variable: keras.Variable) -> contextlib.nullcontext[None]:
        return contextlib.nullcontext()


def update_locally(optimizer: keras.optimizers.Optimizer) -> None:
    """Makes an optimizer write to what it is given, and not to each replica's copy of that."""
    optimizer._distribution_strategy = _NoStrategy()


@contextlib.contextmanager
def outside_strategy() -> Iterator[None]:
    """Runs code as if no strategy were open. A write to a mirrored variable goes to all copies."""
    distribute_lib._push_per_thread_mode(distribute_lib._get_default_replica_mode())
    try:
        yield
    finally:
        distribute_lib._pop_per_thread_mode()


class OptimizerAccess(keras.optimizers.Optimizer):
    """The parts of Keras's optimizer that a subclass with its own `apply` needs."""

    def _lookup_dependency(self, name: str, *args: Any) -> Any:
        # A checkpoint also lists each variable under its own attribute. Those names stay the same
        # between formats, and places in this list do not.
        if name == "_trainable_variables" and vars(self).get("built"):
            # The model restores its integer weights. Up to format 3 this list has their mantissas.
            listed = enumerate(self._trainable_variables)
            own = {str(i): v for i, v in listed if not isinstance(v, StoragelessVariable)}
            return CheckpointNode({}, own)
        if name in vars(self).get("_accepted", {}):
            return self._accepted[name]
        return None if name == "_variables" else super()._lookup_dependency(name, *args)

    def _accept(self, children: dict[str, Any]) -> None:
        """Lets a checkpoint restore these children, also one that waits. They are never saved."""
        object.__setattr__(self, "_accepted", children)
        for name, child in children.items():
            self._handle_deferred_dependencies(name, child)

    def _has_rate_variable(self) -> bool:
        return isinstance(self._learning_rate, keras.Variable)

    def _key_of(self, variable: keras.Variable) -> Any:
        return self._var_key(variable)

    def _check_known(self, variables: Sequence[keras.Variable]) -> None:
        self._check_variables_are_known(variables)

    def _index_of(self, variable: keras.Variable) -> int:
        return self._get_variable_index(variable)

    def _known_variables(self) -> list[Any]:
        return list(self._trainable_variables)

    def _step_counter(self) -> keras.Variable:
        """Counts calls of `apply`; `iterations` counts updates."""
        return self._iterations

    def _decays(self, variable: keras.Variable) -> bool:
        return self.weight_decay is not None and self._use_weight_decay(variable)

    def _with_gradients(self, gradients: Any, variables: Any) -> tuple[list[Any], list[Any]]:
        """Checks the variables, and drops those that an update step is not to touch."""
        self._check_known(variables)
        gradients, variables = self._filter_empty_gradients(gradients, variables)
        pairs: dict[bool, tuple[list[Any], list[Any]]] = {True: ([], []), False: ([], [])}
        for gradient, variable in zip(gradients, variables, strict=True):
            group = pairs[self._overwrite_variable_with_gradient(variable)]
            group[0].append(gradient)
            group[1].append(variable)
        self._overwrite_variables_directly_with_gradients(*pairs[True])
        return pairs[False]

    def _gradient_sums(self) -> list[keras.Variable]:
        """Those of gradient accumulation, in the order of the known variables."""
        return list(self._accumulated_gradients)

    def _gradient_sum(self, variable: keras.Variable) -> keras.Variable:
        return self._accumulated_gradients[self._index_of(variable)]

    def _average(self, variable: keras.Variable) -> keras.Variable | None:
        return self._model_variables_moving_average[self._index_of(variable)]


def settings_of(optimizer: keras.optimizers.Optimizer) -> dict[str, Any]:
    """The optimizer's config, with a schedule as the object that it is, which may have none."""
    rate, twin = optimizer._learning_rate, object.__new__(type(optimizer))
    if isinstance(rate, keras.Variable):
        return optimizer.get_config()
    vars(twin).update(vars(optimizer), _learning_rate=keras.Variable(0.0))
    return twin.get_config() | {"learning_rate": rate}


def variables_of(optimizer: keras.optimizers.Optimizer) -> list[Any]:
    """The variables that the optimizer was built on."""
    return list(optimizer._trainable_variables)


def owners_of_state(optimizer: keras.optimizers.Optimizer) -> list[int | None]:
    """For each of the optimizer's own variables, the index of the variable that it belongs to."""
    count, lists = len(optimizer._trainable_variables), dict(vars(optimizer))
    del lists["_variables"]
    owners = {
        id(x): i
        for each in lists.values()
        if isinstance(each, list) and len(each) == count
        for i, own in enumerate(each)
        for x in keras.tree.flatten(own)
    }
    return [owners.get(id(x)) for x in optimizer.variables]


def copy_exclusions(old: Any, new: Any, copies: Sequence[tuple[Any, Any]]) -> None:
    """Excludes from `new`'s weight decay what `old` excludes. `copies` pairs their variables."""
    keys = getattr(old, "_exclude_from_weight_decay", ())
    new._exclude_from_weight_decay = {new._var_key(b) for a, b in copies if old._var_key(a) in keys}
    new._exclude_from_weight_decay_pattern = getattr(
        old, "_exclude_from_weight_decay_pattern", None
    )


def adam_state(adam: keras.optimizers.Adam) -> tuple[Any, list[tuple[Any, ...]]]:
    """A built Adam's count of steps, and for each variable its moments."""
    moments = [adam._momentums, adam._velocities, *([adam._velocity_hats] if adam.amsgrad else [])]
    return adam._iterations, list(zip(*moments, strict=True))


def shared_state(optimizer: keras.optimizers.Optimizer) -> list[keras.Variable]:
    """What any optimizer keeps for each variable: the averages, and the sums of gradients."""
    names = "_model_variables_moving_average", "_accumulated_gradients"
    return [v for name in names for v in getattr(optimizer, name, ()) if v is not None]
