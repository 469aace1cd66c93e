"""The inside of Keras's optimizers."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
import tensorflow as tf
from keras.src.backend.common import global_state
from tensorflow.python.distribute import distribute_lib


def applying_optimizer() -> keras.optimizers.Optimizer | None:
    """The optimizer whose `apply` is under way. It has opened a name scope in its own name."""
    scopes = global_state.get_global_attribute("name_scope_stack")
    caller = scopes[-1].caller if scopes else None
    return caller if isinstance(caller, keras.optimizers.Optimizer) else None


class OptimizerKey:
    """Something that Keras's optimizers take for the variable with this key."""

    def __init__(self, key: Any) -> None:
        self._unique_id = key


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

    def colocate_vars_with(self, variable: Any) -> contextlib.nullcontext[None]:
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

    def _stored(self, variable: Any) -> Any:
        """The variable that an update of `variable` writes."""
        return variable

    def _var_key(self, variable: Any) -> Any:
        return super()._var_key(self._stored(variable))

    def _lookup_dependency(self, name: str, *args: Any) -> Any:
        # A checkpoint also lists each variable under its own attribute. Those names stay the same
        # between formats, and places in this list do not.
        return None if name == "_variables" else super()._lookup_dependency(name, *args)

    def _forget_variables_from(self, index: int) -> None:
        del self._variables[index:]

    def _key_of(self, variable: Any) -> Any:
        return self._var_key(variable)

    def _check_known(self, variables: Sequence[Any]) -> None:
        self._check_variables_are_known(variables)

    def _index_of(self, variable: Any) -> int:
        return self._get_variable_index(variable)

    def _known_variables(self) -> list[Any]:
        return list(self._trainable_variables)

    def _step_counter(self) -> keras.Variable:
        """Counts calls of `apply`; `iterations` counts updates."""
        return self._iterations

    def _decays(self, variable: Any) -> bool:
        return self.weight_decay is not None and self._use_weight_decay(variable)

    def _clipped(self, gradients: Sequence[tf.Tensor]) -> list[tf.Tensor]:
        return self._clip_gradients(list(gradients))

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

    def _gradient_sum(self, variable: Any) -> keras.Variable:
        return self._accumulated_gradients[self._index_of(variable)]

    def _average(self, variable: Any) -> keras.Variable | None:
        return self._model_variables_moving_average[self._index_of(variable)]
