"""What LazySGD and LazyAdam share: slots, Keras's options, and replicas."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec import _internals, _versioning, backend
from tf_lowprec.backend import State, Update
from tf_lowprec.formats import seeds
from tf_lowprec.formats.base import Encoded, Format, checked_bits
from tf_lowprec.formats.fixed_point import MAX_BITS
from tf_lowprec.formats.layout import Layout
from tf_lowprec.formats.precision import FormatLike, as_format
from tf_lowprec.optimizers import hyperparameters, migration, replicas
from tf_lowprec.optimizers.lazy import spread_start
from tf_lowprec.optimizers.skips import SkipWarning
from tf_lowprec.optimizers.update import (
    DESCENT,
    OVERWRITE,
    Equations,
    Scalar,
    exact_weight,
    state_threshold,
)
from tf_lowprec.weights.variables import IntegerWeight, weight_of

ACCUMULATOR = "accumulator"


class LazyOptimizer(_internals.OptimizerAccess):
    """Turns a subclass's `_equations` and `_coefficients` into lazy updates.

    Keras's own `apply` writes weight decay, constraints and averages straight into the variables.
    This one sends them all through the accumulator.

    Attributes:
        skipped_updates: Counts, per variable and step, the updates dropped as non-finite.
    """

    _hyperparameters: tuple[str, ...] = ()

    def __init__(
        self,
        learning_rate: Any,
        *,
        state_bits: FormatLike,
        accumulator_bits: int,
        lazy: bool,
        weight_bits: FormatLike,
        **kwargs: Any,
    ) -> None:
        super().__init__(learning_rate=learning_rate, **kwargs)
        if not isinstance(lazy, bool):
            raise ValueError(f"`lazy` must be True or False. Received: lazy={lazy!r}")
        self.lazy = lazy
        self.accumulator_bits = checked_bits("accumulator_bits", accumulator_bits, 2, MAX_BITS)
        self._state_format = as_format(state_bits, "state_bits")
        self._unclaimed_format = as_format(weight_bits, "weight_bits")
        self.skipped_updates = self.add_variable(
            (), dtype="int64", aggregation="only_first_replica", name="skipped_updates"
        )
        self._skips = SkipWarning()
        self._spread_start = True

    def __setattr__(self, name: str, value: Any) -> None:
        # A config holds the value of such a variable, so a reloaded optimizer would have one less.
        if name in ("weight_decay", *self._hyperparameters) and hyperparameters.is_variable(value):
            object.__setattr__(self, name, value)
        else:
            super().__setattr__(name, value)

    def _equations(self) -> Equations:
        """Returns the optimizer's equations, for its options as they are now."""
        raise NotImplementedError

    def _coefficients(self, rate: tf.Tensor, given: dict[str, Scalar]) -> list[Scalar]:
        """Computes the equations' coefficients from the learning rate and `_hyperparameters`."""
        raise NotImplementedError

    def _stored(self, variable: Any) -> Any:
        return _updatable([variable])[0]

    def _format_of(self, variable: Any) -> Format | None:
        weight = weight_of(variable)
        return self._unclaimed_format if weight is None else weight.format

    def _state_format_for(self, weights: Format | None) -> Format | None:
        return weights and self._state_format and weights.state_format(self._state_format)

    def _slot_formats(self, weights: Format | None) -> dict[str, Format | None]:
        """Lists the slots that a variable of this format needs, with their formats."""
        state = self._state_format_for(weights)
        slots: dict[str, Format | None] = dict.fromkeys(self._equations().slots, state)
        if self.lazy and weights is not None:
            slots[ACCUMULATOR] = weights.accumulator(self.accumulator_bits)
        return slots

    def _former_slots(self, variable: Any) -> migration.Former:
        weight = weight_of(variable)
        format = None if weight is None else weight.owner.former_weight_format
        return None if format is None else self._slot_formats(format)

    def build(self, variables: Sequence[Any]) -> None:
        if self.built:
            return
        super().build(_updatable(variables))
        self._first_slot = len(self.variables)
        self._build_slots()

    def _build_slots(self) -> None:
        variables = self._known_variables()
        slots = [self._add_slots(variable) for variable in variables]
        # This list is not tracked, because checkpoints know the same variables as `_slots`.
        object.__setattr__(self, "_slot_variables", slots)
        self._slots = list(map(migration.for_checkpoint, slots, map(self._former_slots, variables)))
        formats = [self._state_format, *map(self._format_of, variables)]
        self._seed = None
        if any(f is not None and f.stochastic for f in formats):
            state = seeds.initial_state()
            self._seed = self.add_variable(
                (2,), lambda shape, dtype: state, dtype="int32", name="rounding_seed"
            )

    def _add_slots(self, variable: Any) -> dict[str, list[keras.Variable]]:
        slots = {}
        for name, format in self._slot_formats(self._format_of(variable)).items():
            start: list[Any] = ["zeros", "zeros"]
            if name == ACCUMULATOR and self._starts_spread(variable):
                with tf.init_scope():
                    spread = self._spread(variable, _weight_parts(variable))
                start = [lambda shape, dtype, part=part: part for part in spread]
            exponents = format and format.exponent_shape(variable.shape, _layout(variable))
            if format is None or exponents is None:
                slots[name] = [self.add_variable_from_reference(variable, name, start[0])]
                continue
            slots[name] = [
                self._add_like(variable, name, variable.shape, format.dtype.name, start[0]),
                self._add_like(variable, f"{name}_exponent", exponents, "int32", start[1]),
            ]
        return slots

    def _starts_spread(self, variable: Any) -> bool:
        """Whether the variable's accumulator starts spread over a step, and not at zero.

        Stochastic and dithered weights need no spread, because their thresholds already vary. A
        scalar has no other values to be spread against.
        """
        weight = weight_of(variable)
        format = weight.format if weight is not None and weight.ndim else None
        return self._spread_start and self.lazy and getattr(format, "rounding", "") == "nearest"

    def _spread(self, variable: Any, weight: Encoded) -> Encoded:
        return backend.for_updates().spread(self._update_of(variable), replicas.first(weight))

    def _restart_accumulators(self, variables: Sequence[Any]) -> None:
        """Spreads the accumulators anew, for the weights and formats as they are now."""
        known = set(map(id, self._known_variables()))
        for variable in (v for v in variables if id(v) in known and self._starts_spread(v)):
            weight, accumulator, _ = self._state(variable)
            start = self._spread(variable, weight)
            for stored, value in zip(accumulator or (), start, strict=True):
                if stored is not None:
                    replicas.assign(stored, value)

    def add_variable_from_reference(
        self, reference_variable: Any, name: str | None = None, initializer: Any = "zeros"
    ) -> keras.Variable:
        like = reference_variable
        return self._add_like(like, name or "var", like.shape, _float_dtype(like), initializer)

    def _add_like(
        self, variable: Any, name: str, shape: Any, dtype: str, initializer: Any = "zeros"
    ) -> keras.Variable:
        path = getattr(variable, "path", variable.name).replace("/", "_").replace(":", "_")
        with _internals.creating(dtype):
            return self.add_variable(tuple(shape), initializer, dtype, name=f"{path}_{name}")

    @tf.autograph.experimental.do_not_convert
    def apply(self, grads: Sequence[Any], trainable_variables: Any = None) -> None:
        """Updates the variables from their gradients, as `keras.optimizers.Optimizer.apply`."""
        if len(grads) == 0:
            return
        if trainable_variables is None and not self.built:
            raise ValueError(
                "`apply(grads)` needs `trainable_variables`, or an earlier `build(variables)`."
            )
        given = self._known_variables() if trainable_variables is None else trainable_variables
        variables = _updatable(given)
        if len(grads) != len(variables):
            raise ValueError(f"Received {len(grads)} gradients for {len(variables)} variables.")
        with keras.name_scope(self.name, caller=self):
            self.build(variables)
            grads, variables = self._with_gradients(grads, variables)
            grads = [self._dense(g, v) for g, v in zip(grads, variables, strict=True)]
            if grads:
                replicas.with_sums(grads, lambda sums: self._apply_sums(sums, variables))
        self._step_counter().assign_add(1)

    def _dense(self, gradient: Any, variable: Any) -> tf.Tensor:
        gradient = tf.cast(tf.convert_to_tensor(gradient), _float_dtype(variable))
        if not gradient.shape.is_compatible_with(variable.shape):
            raise ValueError(
                f"The gradient of {variable.name!r} has shape {gradient.shape}, "
                f"and the variable has shape {variable.shape}."
            )
        gradient.set_shape(variable.shape)
        return gradient if self.loss_scale_factor is None else gradient / self.loss_scale_factor

    def _apply_sums(self, grads: list[tf.Tensor], variables: list[Any]) -> None:
        if self.gradient_accumulation_steps:
            self._accumulate(grads, variables)
        else:
            self._update_all(grads, variables)
        if self.use_ema:
            self._update_averages(dict(zip(map(id, variables), grads, strict=True)))

    def _accumulate(self, grads: list[tf.Tensor], variables: list[Any]) -> None:
        steps = self.gradient_accumulation_steps
        buffers = [_internals.raw(self._gradient_sum(v)) for v in variables]
        sums = [g + buffer for g, buffer in zip(grads, buffers, strict=True)]
        due = (self._step_counter() + 1) % steps == 0
        tf.cond(due, lambda: self._update_all([s / steps for s in sums], variables), lambda: None)
        for buffer, total in zip(buffers, sums, strict=True):
            replicas.assign(buffer, total)
        # After an update all sums are cleared, also those of variables without a gradient.
        for buffer in map(_internals.raw, self._gradient_sums()):
            replicas.assign(buffer, tf.where(due, tf.zeros_like(buffer), buffer))

    def _update_all(self, grads: list[tf.Tensor], variables: list[Any]) -> None:
        # Weights may have been loaded since `build`, so the first step spreads the accumulators
        # anew. Each update does that itself, so that no gradient is held until all are spread. That
        # leaves those without a gradient, and those that the monitor reads before their update.
        itself = {id(v) for v in variables if self._starts_spread(v) and not _probe(v)}
        others = [v for v in self._known_variables() if id(v) not in itself]
        if any(map(self._starts_spread, others)):
            tf.cond(self.iterations == 0, lambda: self._restart_accumulators(others), lambda: None)
        coefficients = functools.cache(functools.partial(self._for_step, self.learning_rate))
        finite = [
            self._update(g, v, coefficients(g.dtype, self._decays(v)), id(v) in itself)
            for g, v in zip(self._clipped(grads), variables, strict=True)
        ]
        skipped = tf.reduce_sum(tf.cast(~tf.stack(finite), tf.int64))
        counter = _internals.raw(self.skipped_updates)
        total = counter + skipped
        replicas.assign(counter, total)
        if not _internals.in_xla():  # XLA cannot call back; `finalize_variable_values` warns then.
            tf.cond(skipped > 0, lambda: self._skips.warn_from_graph(total), lambda: None)

    def update_step(self, gradient: tf.Tensor, variable: Any, learning_rate: Any) -> tf.Tensor:
        """Updates one variable and its slots. Returns whether the update was finite."""
        coefficients = self._for_step(learning_rate, gradient.dtype, self._decays(variable))
        return self._update(gradient, variable, coefficients, starts=False)

    def _for_step(self, learning_rate: Any, dtype: tf.DType, decays: bool) -> tf.Tensor:
        """Computes the coefficients that `Backend.update` takes. Most variables share them."""
        rate = tf.cast(tf.cast(learning_rate, tf.float32), dtype)
        given = {n: hyperparameters.read(getattr(self, n), dtype) for n in self._hyperparameters}
        decay = hyperparameters.read(self.weight_decay if decays else 0.0, dtype) * rate
        threshold, is_first = state_threshold(self.iterations), self.iterations == 0
        timing = tf.cast(threshold, dtype), tf.cast(is_first, dtype)
        return tf.stack([decay, *timing, *self._coefficients(rate, given)])

    def _update(self, g: tf.Tensor, variable: Any, coefficients: Any, starts: bool) -> tf.Tensor:
        """Applies one gradient, and then the variable's constraint. See `Backend.update`."""
        equations, probe = self._equations(), _probe(variable)
        if probe:
            state, seed = replicas.first(self._state(variable)), self._seed_of(variable)
            u, _ = equations.step(self._update_of(variable), state, g, coefficients, seed)
            before = _parts(state)
        finite = self._run(equations, variable, g, coefficients, starts)
        if probe:
            moved = [new - old for new, old in zip(_parts(state), before, strict=True)]
            probe.update(u, functools.reduce(tf.subtract, moved))
        weight = weight_of(variable)
        if (constraint := (variable if weight is None else weight).constraint) is not None:
            # A step of plain descent, at a rate of 1 and with no decay, takes off the excess.
            value = exact_weight(replicas.first(self._state(variable)), g)
            excess = tf.where(finite, tf.cast(value - constraint(value), g.dtype), math.nan)
            self._run(DESCENT, variable, excess, tf.constant([0, 0, 0, 1], g.dtype))
        return finite

    def _update_averages(self, gradients: dict[int, tf.Tensor]) -> None:
        momentum = tf.cast(self.iterations != 0, tf.float32) * self.ema_momentum
        variables = self._known_variables()
        for variable in variables:
            if (average := self._average(variable)) is not None:
                kept = tf.cast(momentum, average.dtype)
                state, gradient = self._state(variable), gradients.get(id(variable), 0.0)
                value = tf.cast(exact_weight(replicas.first(state), gradient), average.dtype)
                replicas.assign(_internals.raw(average), kept * average + (1 - kept) * value)
        if self.ema_overwrite_frequency:
            due = (self.iterations + 1) % self.ema_overwrite_frequency == 0
            tf.cond(due, lambda: self._adopt_averages(variables), lambda: None)

    def _adopt_averages(self, variables: Sequence[Any]) -> None:
        for variable in variables:
            if (average := self._average(variable)) is not None:
                self._run(OVERWRITE, variable, tf.convert_to_tensor(average), None)

    def finalize_variable_values(self, var_list: Sequence[Any]) -> None:
        """Replaces the weights by their averages if `use_ema`. `fit` calls this when it ends."""
        if not self.built:
            return
        if self.use_ema:
            self._adopt_averages(_updatable(var_list))
        if tf.executing_eagerly():
            self._skips.warn(int(self.skipped_updates.numpy()))

    def _state(self, variable: Any) -> State:
        slots = self._slot_variables[self._index_of(variable)]
        stored = {name: Encoded(*map(_internals.raw, slot)) for name, slot in slots.items()}
        return State(_weight_parts(variable), stored.pop(ACCUMULATOR, None), stored)

    def _seed_of(self, variable: Any) -> tf.Tensor | None:
        """Returns this step's seed for the variable, if any format is stochastic."""
        if self._seed is None:
            return None
        seed = self._seed + tf.stack([0, tf.cast(self.iterations, "int32")])
        return seeds.branch(seed, self._index_of(variable))

    def _update_of(self, variable: Any, equations: Equations = DESCENT) -> Update:
        """Describes the variable's update by these equations to the backend."""
        format = self._format_of(variable)
        formats = format, self._state_format_for(format), self.accumulator_bits
        return Update(equations, spread_start, equations.kernel, *formats, _layout(variable))

    def _run(
        self, equations: Equations, variable: Any, g: Any, coefficients: Any, starts: bool = False
    ) -> tf.Tensor:
        """Updates each replica's copy of the variable, and of the slots that the equations use."""
        state, update = self._state(variable), self._update_of(variable, equations)
        state = state._replace(slots={name: state.slots[name] for name in equations.slots})
        run, operands = backend.for_updates().update, (g, coefficients, self._seed_of(variable))
        return replicas.on_each(state, lambda copy: run(update, copy, *operands, starts))

    def load_own_variables(self, store: Any) -> None:
        if self.built and len(store.keys()) != len(self.variables):
            store = self._from_format_1(store)
        # Keras would cast the saved slots, and so wrap int16 values around in an int8 one.
        for i, variable in enumerate(
            self.variables if len(store.keys()) == len(self.variables) else []
        ):
            if (saved := store[str(i)].dtype.name) != variable.dtype:
                raise ValueError(
                    f"The saved optimizer holds {variable.name!r} as {saved}, and this one as "
                    f"{variable.dtype}. Use the same `state_bits` and `accumulator_bits`."
                )
        super().load_own_variables(store)

    def _from_format_1(self, store: Any) -> Any:
        """Migrates the store of an optimizer that format 1 saved with other slots, if it can."""
        variables = self._known_variables()
        needed = [set(self._slot_formats(self._format_of(v))) for v in variables]
        if needed != list(map(set, self._slot_variables)):  # Layers have gone back to format 1.
            self._forget_variables_from(self._first_slot)
            self._build_slots()
        former = list(map(self._former_slots, variables))
        if all(slots is None for slots in former):
            return store
        saved = [np.asarray(store[str(i)]) for i in range(len(store.keys()))]
        found = migration.from_store(saved, self._first_slot, self._slot_variables, former) or []
        fits = len(found) == len(self.variables)
        return {str(i): value for i, value in enumerate(found)} if fits else store

    def get_config(self) -> dict[str, Any]:
        serialize = keras.saving.serialize_keras_object
        names = self._hyperparameters + ("weight_decay",) * (self.weight_decay is not None)
        return _versioning.stamped(
            {
                **super().get_config(),
                **{name: hyperparameters.as_number(getattr(self, name)) for name in names},
                "state_bits": serialize(self._state_format),
                "accumulator_bits": self.accumulator_bits,
                "lazy": self.lazy,
                "weight_bits": serialize(self._unclaimed_format),
                "spread_start": self._spread_start,
            }
        )

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        version = _versioning.version_of(config)
        config = _versioning.checked(config, cls.__name__)
        flags = dict.fromkeys(("spread_start", "nesterov", "amsgrad"), bool)
        _versioning.check_entries(config, cls.__name__, flags)
        spread_start = config.pop("spread_start", version > 1)
        optimizer = super().from_config(config, custom_objects)
        optimizer._spread_start = spread_start
        return optimizer


def _updatable(variables: Sequence[Any]) -> list[Any]:
    """Replaces each float view among the variables by the mantissas behind it."""
    return [v.mantissa if isinstance(v, IntegerWeight) else v for v in variables]


def _weight_parts(variable: Any) -> Encoded:
    weight = weight_of(variable)
    if isinstance(weight, IntegerWeight):
        return Encoded(_internals.raw(weight.mantissa), _internals.raw(weight.exponent))
    return Encoded(_internals.raw(variable))


def _probe(variable: Any) -> Any:
    """Returns the monitor's probe of the variable's layer, while the monitor is measuring."""
    weight = weight_of(variable)
    return None if weight is None else weight.owner.probe


def _layout(variable: Any) -> Layout:
    weight = weight_of(variable)
    return Layout.vectors(len(variable.shape)) if weight is None else weight.layout


def _float_dtype(variable: Any) -> str:
    return "float64" if tf.as_dtype(variable.dtype) == tf.float64 else "float32"


def _parts(state: State) -> list[tf.Tensor]:
    return [part.decoded() for part in (state.weight, state.accumulator) if part is not None]
