"""Any Keras optimizer under the lazy update."""

import contextlib
import functools
import warnings
from collections.abc import Sequence
from typing import Any, Self

import keras
import tensorflow as tf
from keras.optimizers import Optimizer

from tf_lowprec import _internals, _versioning
from tf_lowprec.backend.sparse import Rows
from tf_lowprec.backend.updates import Gradient
from tf_lowprec.compat import slots as former
from tf_lowprec.optimizers import gradients
from tf_lowprec.optimizers.stand_in import StandIn
from tf_lowprec.optimizers.start import SpreadStart
from tf_lowprec.optimizers.state import LazyState
from tf_lowprec.updates import replicas
from tf_lowprec.updates.equations import DESCENT
from tf_lowprec.updates.thresholds import state_threshold


def _of_inner(name: str) -> Any:
    """Makes an attribute that is the inner optimizer's. Keras's constructor sets it in vain."""

    def setter(self: Any, value: Any) -> None:
        if "inner_optimizer" in vars(self):
            setattr(self.inner_optimizer, name, value)

    return property(lambda self: getattr(self.inner_optimizer, name), setter)


@keras.saving.register_keras_serializable("tf_lowprec")
class Lazy(SpreadStart):
    """Lets any Keras optimizer train weights that stay on their grid, with no float copy of them.

    The inner optimizer is given float stand-ins for the variables. Each reads as `theta - acc`, and
    sends every change through the lazy update. The inner optimizer's own state stays float32, and
    its schedule, weight decay, clipping, accumulation and averaging work as they do without this.

    >>> optimizer = lp.Lazy(keras.optimizers.Lion(1e-4, weight_decay=0.1))
    >>> optimizer.learning_rate is optimizer.inner_optimizer.learning_rate
    True

    Args:
        optimizer: A Keras optimizer that is not built yet, or the name of one.
        accumulator_bits: The width of the accumulator of fixed-point weights.

    Attributes:
        inner_optimizer: The optimizer that was given. From then on, use it only through this one.
    """

    _is_unbiased = True  # Weight decay is a write of its own, and often far below the step.
    learning_rate, iterations = _of_inner("learning_rate"), _of_inner("iterations")
    weight_decay, loss_scale_factor = _of_inner("weight_decay"), _of_inner("loss_scale_factor")
    clipnorm, global_clipnorm = _of_inner("clipnorm"), _of_inner("global_clipnorm")
    clipvalue, optimizers = _of_inner("clipvalue"), _of_inner("optimizers")

    def __init__(self, optimizer: Optimizer | str, *, accumulator_bits: int = 16) -> None:
        inner = _wrappable(optimizer)
        super().__init__(0.0, accumulator_bits)
        self.inner_optimizer = inner
        self._accept(former.of_lazy_in_checkpoints())

    @property
    def variables(self) -> list[keras.Variable]:
        return [*super().variables, *self.inner_optimizer.variables]

    def _updates_so_far(self) -> Any:
        return self._step_counter()

    def scale_loss(self, loss: Any) -> Any:
        return self.inner_optimizer.scale_loss(loss)

    def exclude_from_weight_decay(self, var_list: Any = None, var_names: Any = None) -> None:
        for optimizer in _nested(self.inner_optimizer):
            optimizer.exclude_from_weight_decay(var_list, var_names)

    def build(self, variables: Sequence[keras.Variable]) -> None:
        if self.built:
            return
        inner = _wrappable(self.inner_optimizer)
        super().build(variables)
        # This list is not tracked, because it holds nothing that a checkpoint needs.
        object.__setattr__(self, "_stand_ins", list(map(self._lend, self._known_variables())))
        for optimizer in _nested(inner):
            _internals.update_locally(optimizer)
        with keras.name_scope(inner.name, caller=inner):
            inner.build(list(self._stand_ins))
        inner.built = True
        for optimizer in _nested(inner):  # A `MultiOptimizer` may have found more by now.
            _internals.update_locally(optimizer)
            step = functools.partial(self._step_if_finite, optimizer.update_step)
            object.__setattr__(optimizer, "update_step", step)

    def _lend(self, variable: keras.Variable) -> StandIn:
        state, lower = (functools.partial(f, variable) for f in (self._state, self._lower))
        return StandIn(variable, self._key_of(variable), state, lower)

    def _stand_in(self, variable: keras.Variable) -> StandIn:
        return self._stand_ins[self._index_of(variable)]

    def _step_if_finite(
        self, update_step: Any, gradient: Any, variable: keras.Variable, rate: Any
    ) -> None:
        """Keeps a gradient that is not finite out of the inner optimizer's state."""

        def step() -> None:
            update_step(gradient, variable, rate)

        tf.cond(gradients.is_finite(gradient), step, lambda: self._stand_in(variable).note(False))

    def _apply(self, grads: list[Any], variables: list[keras.Variable]) -> None:
        pairs = zip(grads, variables, strict=True)
        given = {i: gradients.checked(g, v) for i, (g, v) in enumerate(pairs) if g is not None}
        if not given:
            raise ValueError("No gradients provided for any variable.")

        def step(sums: list[Any]) -> None:
            found = dict(zip(given, sums, strict=True))
            self._step([_distinct(found.get(i), v) for i, v in enumerate(variables)], variables)

        replicas.with_sums(list(given.values()), step)

    def _step(self, grads: list[Any], variables: list[keras.Variable]) -> None:
        """Runs the inner optimizer once, for all replicas, on their summed gradients."""
        stand_ins = list(map(self._stand_in, variables))
        self._start_on_first_step(self._known_variables())
        with contextlib.ExitStack() as steps:
            for stand_in, gradient in zip(stand_ins, grads, strict=True):
                steps.enter_context(stand_in.stepping(gradient))
            with _internals.outside_strategy():
                self.inner_optimizer.apply_gradients(list(zip(grads, stand_ins, strict=True)))
        self._count_skipped([stand_in.was_finite() for stand_in in stand_ins])

    def _lower(self, variable: keras.Variable, u: Gradient, is_wanted: Any) -> tf.Tensor:
        """Lowers `theta - acc` by `u`, if that is wanted and finite. Returns whether it has."""
        # This is a step of plain descent. Its rate is 1, or infinite so that it is dropped.
        threshold, rate = state_threshold(self._step_counter()), 1 / tf.cast(is_wanted, tf.float32)
        k = tf.cast(tf.stack([0.0, threshold, 0.0, rate]), gradients.float_dtype(variable))
        move = functools.partial(self._run, DESCENT, variable, u, k)
        return self._watched(variable, lambda: gradients.dense(u, variable), move)

    def _finalize(self, variables: list[keras.Variable]) -> None:
        with _internals.outside_strategy():
            self.inner_optimizer.finalize_variable_values(list(map(self._stand_in, variables)))

    def set_weights(self, weights: Sequence[Any]) -> None:
        count = len(super().variables)
        super().set_weights(weights[:count])
        self.inner_optimizer.set_weights(weights[count:])

    # Keras saves the inner optimizer as a child, so these two leave its variables out.

    def save_own_variables(self, store: Any) -> None:
        self._save(store, super().variables)

    def load_own_variables(self, store: Any) -> None:
        own = super().variables
        store = former.of_lazy(store, len(own))
        if len(store.keys()) != len(own):
            warnings.warn(
                f"Skipping variable loading for optimizer {self.name!r}, because it has {len(own)} "
                f"variables whereas the saved optimizer has {len(store.keys())}.",
                stacklevel=2,
            )
            return
        if self.built:
            return self._load(store, own)
        for i, variable in enumerate(own):
            variable.assign(store[str(i)])

    def get_config(self) -> dict[str, Any]:
        inner = keras.saving.serialize_keras_object(self.inner_optimizer)
        config = {"name": self.name, "optimizer": inner, "accumulator_bits": self.accumulator_bits}
        return _versioning.stamped(config)

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        config = _versioning.checked(config, cls.__name__)
        kinds = {"name": str, "optimizer": dict}
        _versioning.check_entries(config, cls.__name__, kinds, required=tuple(kinds))
        name, inner = config.pop("name"), config.pop("optimizer")
        optimizer = cls(keras.saving.deserialize_keras_object(inner, custom_objects), **config)
        optimizer.name = name
        return optimizer


def _distinct(gradient: Any, variable: keras.Variable) -> Any:
    """Makes a sparse gradient name each row once, as an optimizer that squares it needs."""
    rows = gradients.summed(gradient, variable)
    if not isinstance(rows, Rows) or _internals.in_xla():  # There, no shape may depend on the ids.
        return gradients.dense(rows, variable)
    count = tf.reduce_sum(tf.cast(rows.ids < variable.shape[0], tf.int32))
    return Rows(rows.ids[:count], rows.values[:count]).slices(variable.shape)


def _nested(optimizer: Optimizer) -> list[Optimizer]:
    """Lists an optimizer and those that it holds, as a `LossScaleOptimizer` does."""
    found = [optimizer]
    for known in found:
        for held in vars(known).values():
            members = held.values() if isinstance(held, dict) else held
            for member in members if isinstance(held, list | tuple | dict) else [held]:
                if isinstance(member, Optimizer) and member not in found:
                    found.append(member)
    return found


def _wrappable(optimizer: Any) -> Optimizer:
    """Returns the optimizer that was given or named, and refuses one that cannot be wrapped."""
    if isinstance(optimizer, str):
        optimizer = keras.optimizers.get(optimizer)
    if not isinstance(optimizer, Optimizer):
        raise ValueError(
            f"`optimizer` must be an instance of a Keras optimizer, such as "
            f"`keras.optimizers.Lion()`, or its name. Received: optimizer={optimizer!r}"
        )
    for one in _nested(optimizer):
        kind = type(one)
        if isinstance(one, LazyState):
            cause = "does the lazy update itself. Use it without `Lazy`"
        elif one.built:
            cause = "is built already, on other variables. Pass a new one"
        elif kind.update_step is Optimizer.update_step and kind.apply is Optimizer.apply:
            cause = "defines neither `update_step` nor `apply`"
        else:
            continue
        raise ValueError(f"`optimizer` cannot be wrapped, because this {kind.__name__} {cause}.")
    return optimizer
