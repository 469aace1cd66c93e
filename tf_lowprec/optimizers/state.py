"""What every lazy optimizer has: accumulators and slots, and the update of one variable."""

import functools
from collections.abc import Sequence
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _heap, _internals, backend
from tf_lowprec.backend.updates import ACCUMULATOR, Gradient, State, Update
from tf_lowprec.compat import slots as former
from tf_lowprec.formats import seeds
from tf_lowprec.formats.base import Encoded, Format, checked_bits
from tf_lowprec.formats.byte_float import ByteFloat
from tf_lowprec.formats.fixed_point import MAX_BITS, MIN_EXPONENT, DynamicFixedPoint
from tf_lowprec.formats.layout import Layout
from tf_lowprec.optimizers import loading
from tf_lowprec.optimizers.gradients import float_dtype
from tf_lowprec.optimizers.loading import EMPTY
from tf_lowprec.optimizers.skips import SkipWarning
from tf_lowprec.updates import replicas
from tf_lowprec.updates.equations import DESCENT, Equations
from tf_lowprec.updates.lazy import spread_start
from tf_lowprec.weights.integer import IntegerWeight
from tf_lowprec.weights.variables import weight_of

SlotFormats = dict[str, Format | ByteFloat | None]
# What making more of them leaves in a cache outweighs that other functions have to start anew.
_MANY_VARIABLES = 512
_WIDE = DynamicFixedPoint(MAX_BITS)


class LazyState(_internals.OptimizerAccess):
    """Keeps the state of the lazy update. A subclass's `_apply` decides how far each weight moves.

    Attributes:
        skipped_updates: Counts, per variable and step, the updates dropped as non-finite.
    """

    lazy = True
    _is_unbiased = False  # Whether the accumulator is right on average, or rounds to nearest.
    _state_format: Format | None = None
    _unclaimed_format: Format | None = None

    def __init__(self, learning_rate: Any, accumulator_bits: int, **kwargs: Any) -> None:
        super().__init__(learning_rate=learning_rate, **kwargs)
        self.accumulator_bits = checked_bits("accumulator_bits", accumulator_bits, 2, MAX_BITS)
        self.skipped_updates = self.add_variable(
            (), dtype="int64", aggregation="only_first_replica", name="skipped_updates"
        )
        self._skips = SkipWarning()

    def _apply(self, grads: list[Any], variables: list[keras.Variable]) -> None:
        """Takes one step on one replica's gradients. The optimizer is built."""
        raise NotImplementedError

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
        variables = list(given)
        if len(grads) != len(variables):
            raise ValueError(f"Received {len(grads)} gradients for {len(variables)} variables.")
        with keras.name_scope(self.name, caller=self):
            if not self.built:
                with _internals.outside_the_trace():
                    self.build(variables)
            self._fit_slots(variables)
            self._apply(list(grads), variables)
        for weight in map(weight_of, variables):
            if weight is not None:
                weight.forget_floats()
        self._step_counter().assign_add(1)

    # Formats.

    def _format_of(self, variable: keras.Variable) -> Format | None:
        weight = weight_of(variable)
        return self._unclaimed_format if weight is None else weight.format

    def _state_format_for(self, weights: Format | None) -> Format | None:
        return weights and self._state_format and weights.state_format(self._state_format)

    def _slot_formats(self, weights: Format | None) -> SlotFormats:
        """Lists the slots that a variable of this format needs, with their formats."""
        if self.lazy and weights is not None:
            return {ACCUMULATOR: weights.accumulator(self.accumulator_bits)}
        return {}

    def _needs_accumulator(self, weights: Format | None) -> bool:
        """Whether weights of this format would lose small updates without one."""
        return True

    def _former_slots(self, variable: keras.Variable) -> former.Former:
        """Lists the slots that format 1 kept for the variable, if they were others."""
        format = former.format_of(variable)
        return None if format is None else self._slot_formats(format)

    # Making the slots.

    def build(self, variables: Sequence[keras.Variable]) -> None:
        if self.built:
            return
        super().build(variables)
        _heap.drain()  # A slot may be given more room than it fills.
        for weight in map(weight_of, variables):
            # What was written to a weight goes over from its own accumulator to this optimizer's.
            if isinstance(weight, IntegerWeight) and weight.accumulated():
                with _internals.real_variables():
                    weight.restart(weight.exact())
        self._first_slot = len(self.variables)
        slots = [self._add_slots(variable) for variable in variables]
        # This list is not tracked, because checkpoints know the same variables as `_slots`.
        object.__setattr__(self, "_slot_variables", slots)
        self._slots = list(map(former.for_checkpoint, slots, map(self._former_slots, variables)))
        formats = [self._state_format, *map(self._format_of, variables)]
        self._seed = None
        if any(f is not None and f.stochastic for f in formats):
            state = seeds.initial_state()
            self._seed = self.add_variable(
                (2,), lambda shape, dtype: state, dtype="int32", name="rounding_seed"
            )
        if len(self.variables) > _MANY_VARIABLES:
            _internals.forget_kernels()

    def _fit_slots(self, variables: Sequence[keras.Variable]) -> None:
        """Gives the slots the exponents of their weights, which a file may have changed."""
        self._check_known(variables)
        for variable in variables:
            slots, layout = self._slot_variables[self._index_of(variable)], layout_of(variable)
            for name, format in self._slot_formats(self._format_of(variable)).items():
                if not isinstance(format, DynamicFixedPoint) or name not in slots:
                    continue
                shape, (values, exponent) = (
                    format.exponent_shape(variable.shape, layout),
                    slots[name],
                )
                if values.shape != variable.shape:
                    is_needed = self._needs_accumulator(self._format_of(variable))
                    self._reset_accumulator(variable, is_needed)
                elif exponent.shape != shape:
                    with _internals.real_variables():
                        old = replicas.first(Encoded(*map(_internals.raw, (values, exponent))))
                        new = format.split(old.decoded(), layout=layout)
                        _internals.hold(values, new.values)
                        _internals.hold(exponent, new.exponent)

    def _reset_accumulator(self, variable: keras.Variable, is_needed: bool) -> None:
        """Makes the accumulator zero, or else empty."""
        format: Any = self._slot_formats(self._format_of(variable))[ACCUMULATOR]
        values, exponent = self._slot_variables[self._index_of(variable)][ACCUMULATOR]
        shape = format.exponent_shape(variable.shape, layout_of(variable))
        if is_needed or (values.shape, exponent.shape) != (EMPTY, shape):
            with _internals.real_variables():
                zeros = tf.zeros(variable.shape if is_needed else EMPTY, format.dtype)
                _internals.hold(values, zeros)
                _internals.hold(exponent, tf.fill(shape, MIN_EXPONENT))

    def _add_slots(self, variable: keras.Variable) -> dict[str, list[keras.Variable]]:
        slots, weights = {}, self._format_of(variable)
        for name, format in self._slot_formats(weights).items():
            # Zeros have the least exponent, from which a sparse update can let it rise.
            start: list[Any] = ["zeros", keras.initializers.Constant(MIN_EXPONENT)]
            shape = variable.shape
            if name == ACCUMULATOR and not self._needs_accumulator(weights):
                shape = EMPTY
            elif name == ACCUMULATOR and (parts := self._first_accumulator(variable)):
                start = [lambda shape, dtype, part=part: part for part in parts]
            exponents = format and format.exponent_shape(variable.shape, layout_of(variable))
            if format is None or exponents is None:
                slots[name] = [self.add_variable_from_reference(variable, name, start[0])]
                continue
            slots[name] = [
                self._add_like(variable, name, shape, format.dtype.name, start[0]),
                self._add_like(variable, f"{name}_exponent", exponents, "int32", start[1]),
            ]
            if isinstance(format, DynamicFixedPoint):
                values, exponent = slots[name]
                _internals.restore_through(exponent, functools.partial(loading.exponent, exponent))
                if name == ACCUMULATOR and not self._needs_accumulator(_WIDE):
                    load = functools.partial(loading.accumulator, variable, values)
                    _internals.restore_through(values, load)
        return slots

    def _first_accumulator(self, variable: keras.Variable) -> Encoded | None:
        """Returns what the variable's accumulator starts from, if that is not zero."""
        return None

    def add_variable_from_reference(
        self,
        reference_variable: keras.Variable,
        name: str | None = None,
        initializer: Any = "zeros",
    ) -> keras.Variable:
        like = reference_variable
        return self._add_like(like, name or "var", like.shape, float_dtype(like), initializer)

    def _add_like(
        self,
        variable: keras.Variable,
        name: str,
        shape: Any,
        dtype: str,
        initializer: Any = "zeros",
    ) -> keras.Variable:
        path = getattr(variable, "path", variable.name).replace("/", "_").replace(":", "_")
        with _internals.creating(dtype), tf.variable_creator_scope(_under_one_name):
            return self.add_variable(tuple(shape), initializer, dtype, name=f"{path}_{name}")

    def save_own_variables(self, store: Any) -> None:
        self._save(store, self.variables)

    def _save(self, store: Any, variables: Sequence[keras.Variable]) -> None:
        for i, variable in enumerate(variables):
            _internals.write(store, str(i), variable)

    def _load(self, store: Any, variables: Sequence[keras.Variable]) -> None:
        """Loads a store with an entry for each variable, and refuses slots of another format.

        Keras would cast int16 values to int8, and wrap them.
        """
        self._fit_slots(self._known_variables())
        # Each entry is read twice, because all of them at once would double the memory.
        for i, variable in enumerate(variables):
            loading.check(variable, store[str(i)])
        for i, variable in enumerate(variables):
            getattr(variable, "restore", variable.assign)(store[str(i)][()])

    # One variable's update.

    def _updates_so_far(self) -> Any:
        return self.iterations

    def _state(self, variable: keras.Variable) -> State:
        slots = self._slot_variables[self._index_of(variable)]
        stored = {name: Encoded(*map(_internals.raw, slot)) for name, slot in slots.items()}
        accumulator = stored.pop(ACCUMULATOR, None)
        if accumulator and accumulator.values.shape != variable.shape:  # It is empty.
            accumulator = None
        return State(weight_parts(variable), accumulator, stored)

    def _seed_of(self, variable: keras.Variable) -> tf.Tensor | None:
        """Returns this step's seed for the variable, if any format is stochastic."""
        if self._seed is None:
            return None
        seed = self._seed + tf.stack([0, tf.cast(self._updates_so_far(), "int32")])
        return seeds.branch(seed, self._index_of(variable))

    def _update_of(
        self, variable: keras.Variable, equations: Equations = DESCENT, **options: Any
    ) -> Update:
        """Describes the variable's update by these equations to the backend."""
        format = self._format_of(variable)
        state = equations.byte_floats or self._state_format_for(format)
        details = equations.kernel, format, state, self.accumulator_bits, layout_of(variable)
        unbiased = self._is_unbiased and self.lazy and format is not None
        return Update(equations, spread_start, *details, unbiased, equations.keeping(), **options)

    def _run(
        self,
        equations: Equations,
        variable: keras.Variable,
        g: Gradient,
        coefficients: Any,
        starts: bool = False,
        **options: bool,
    ) -> tf.Tensor:
        """Updates each replica's copy of the variable, and of the slots that the equations use."""
        state = self._state(variable)
        state = state._replace(slots={name: state.slots[name] for name in equations.slots})
        update = self._update_of(variable, equations, **options)
        run, operands = backend.for_updates().update, (g, coefficients, self._seed_of(variable))
        return replicas.on_each(state, lambda copy: run(update, copy, *operands, starts))

    def _watched(self, variable: keras.Variable, wanted: Any, move: Any) -> tf.Tensor:
        """Returns `move()`. A monitor that is measuring compares its effect with `wanted()`."""
        if not (probe := probe_of(variable)):
            return move()
        state = replicas.first(self._state(variable))
        u, before = wanted(), _decoded(state)
        finite = move()
        moved = [new - old for new, old in zip(_decoded(state), before, strict=True)]
        probe.update(u, functools.reduce(tf.subtract, moved))
        return finite

    def _count_skipped(self, finite: Sequence[tf.Tensor]) -> None:
        skipped = tf.reduce_sum(tf.cast(~tf.stack(finite), tf.int64))
        counter = _internals.raw(self.skipped_updates)
        total = counter + skipped
        replicas.assign(counter, total)
        if not _internals.in_xla():  # XLA cannot call back; `finalize_variable_values` warns then.
            tf.cond(skipped > 0, lambda: self._skips.warn_from_graph(total), lambda: None)

    def finalize_variable_values(self, var_list: Sequence[keras.Variable]) -> None:
        """Replaces the weights by their averages if `use_ema`. `fit` calls this when it ends."""
        if not self.built:
            return
        self._finalize(list(var_list))
        if tf.executing_eagerly():
            self._skips.warn(int(self.skipped_updates.numpy()))

    def _finalize(self, variables: list[keras.Variable]) -> None:
        raise NotImplementedError


def lazy_state_in(optimizer: Any) -> LazyState | None:
    """Returns the lazy optimizer that `optimizer` is, or that it wraps for loss scaling."""
    if optimizer is None or isinstance(optimizer, LazyState):
        return optimizer
    return lazy_state_in(getattr(optimizer, "inner_optimizer", None))


def probe_of(variable: keras.Variable) -> Any:
    """Returns the monitor's probe of the variable's layer, while the monitor is measuring."""
    weight = weight_of(variable)
    return None if weight is None else weight.owner.probe


def layout_of(variable: keras.Variable) -> Layout:
    weight = weight_of(variable)
    return Layout.vectors(len(variable.shape)) if weight is None else weight.layout


def constraint_of(variable: keras.Variable) -> Any:
    weight = weight_of(variable)
    return (variable if weight is None else weight).constraint


def weight_parts(variable: keras.Variable) -> Encoded:
    weight = weight_of(variable)
    return Encoded(_internals.raw(variable)) if weight is None else weight.parts


def _under_one_name(create: Any, **options: Any) -> tf.Variable:
    """Makes the `tf.Variable` behind a slot. For each new name TensorFlow would build a kernel."""
    return create(**options | {"name": "slot"})


def _decoded(state: State) -> list[tf.Tensor]:
    return [part.decoded() for part in (state.weight, state.accumulator) if part is not None]
