"""What LazySGD and LazyAdam share: Keras's options, around a subclass's equations."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import keras
import tensorflow as tf

from tf_lowprec import _internals, _versioning
from tf_lowprec.backend.sparse import Rows
from tf_lowprec.backend.updates import Gradient
from tf_lowprec.compat import configs
from tf_lowprec.compat import slots as former
from tf_lowprec.formats.base import Format
from tf_lowprec.formats.precision import FormatLike, as_stored_format
from tf_lowprec.optimizers import blocks, clipping, gradients, hyperparameters, sums
from tf_lowprec.optimizers.blocks import Blocks
from tf_lowprec.optimizers.start import SpreadStart
from tf_lowprec.optimizers.state import (
    SlotFormats,
    constraint_of,
    layout_of,
    probe_of,
    weight_parts,
)
from tf_lowprec.updates import replicas
from tf_lowprec.updates.equations import DESCENT, OVERWRITE, Equations, Scalar, exact_weight
from tf_lowprec.updates.thresholds import state_threshold
from tf_lowprec.weights.variables import weight_of

# A bfloat16 sum of so many gradients is off by about 1%, less than rounding each to 8 bits gives.
_MOST_NARROW_TERMS = 64


class LazyOptimizer(SpreadStart):
    """Turns a subclass's `_equations` and `_coefficients` into lazy updates.

    Keras's own `apply` writes weight decay, constraints and averages straight into the variables.
    This one sends them all through the accumulator.
    """

    _hyperparameters: tuple[str, ...] = ()

    def __init__(
        self,
        learning_rate: Any,
        state_bits: FormatLike,
        accumulator_bits: int,
        weight_bits: FormatLike,
        lazy: bool,
        sparse_updates: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(learning_rate, accumulator_bits, **kwargs)
        for name, flag in {"lazy": lazy, "sparse_updates": sparse_updates}.items():
            if not isinstance(flag, bool):
                raise ValueError(f"`{name}` must be True or False. Received: {name}={flag!r}")
        self.lazy, self.sparse_updates = lazy, sparse_updates
        self._state_format = as_stored_format(state_bits, "state_bits")
        self._unclaimed_format = as_stored_format(weight_bits, "weight_bits")

    def __setattr__(self, name: str, value: Any) -> None:
        # A config holds the value of such a variable, so a reloaded optimizer would have one less.
        if name in ("weight_decay", *self._hyperparameters) and hyperparameters.is_variable(value):
            object.__setattr__(self, name, value)
        else:
            super().__setattr__(name, value)

    def _equations(self, weights: Format | None) -> Equations:
        """Returns the equations for weights of this format, and for the options as they are now."""
        raise NotImplementedError

    def _coefficients(self, rate: tf.Tensor, given: dict[str, Scalar]) -> list[Scalar]:
        """Computes the equations' coefficients from the learning rate and `_hyperparameters`."""
        raise NotImplementedError

    def _slot_formats(self, weights: Format | None) -> SlotFormats:
        equations = self._equations(weights)
        formats = equations.byte_floats or [self._state_format_for(weights)] * len(equations.slots)
        return dict(zip(equations.slots, formats, strict=True)) | super()._slot_formats(weights)

    def _apply(self, grads: list[Any], variables: list[keras.Variable]) -> None:
        grads, variables = self._with_gradients(grads, variables)
        grads = list(map(self._unscaled, grads, variables))
        if grads:
            replicas.with_sums(grads, lambda summed: self._apply_sums(summed, variables))

    def _takes_blocks(self, variable: keras.Variable) -> bool:
        """Whether the variable's gradient may wait as `Blocks`, since nothing needs it whole."""
        needs_whole = self.use_ema or self.sparse_updates or tf.distribute.has_strategy()
        needs_whole = needs_whole or probe_of(variable) or constraint_of(variable) is not None
        return blocks.is_large(variable) and not needs_whole

    def _unscaled(self, gradient: Any, variable: keras.Variable) -> Any:
        factor, waits = self.loss_scale_factor, None
        if self._takes_blocks(variable):
            # The global norm is not known before the last gradient is.
            is_held = self.global_clipnorm and not (self.gradient_accumulation_steps or factor)
            waits = blocks.of_tied_table(gradient, variable)
            waits = waits or (blocks.packed(gradient, variable) if is_held else None)
        if waits:
            return waits if factor is None else waits.mapped(lambda block: block / factor)
        gradient = gradients.checked(gradient, variable)
        if not isinstance(gradient, tf.IndexedSlices):
            return gradient if factor is None else gradient / factor
        values = gradient.values if factor is None else gradient.values / factor
        return tf.IndexedSlices(values, gradient.indices, gradient.dense_shape)

    def _apply_sums(self, summed: list[Any], variables: list[keras.Variable]) -> None:
        grads = list(map(gradients.summed, summed, variables))
        by_rows = list(map(self._goes_by_rows, grads, variables))
        if self.gradient_accumulation_steps:
            self._accumulate(list(map(gradients.dense, grads, variables)), variables, by_rows)
        else:
            self._update_all(grads, variables, by_rows)
        if self.use_ema:
            dense = map(gradients.dense, grads, variables)
            self._update_averages(dict(zip(map(id, variables), dense, strict=True)))

    def _goes_by_rows(self, gradient: Gradient, variable: keras.Variable) -> bool:
        """Whether only the rows that have a gradient are to be updated.

        That also holds for an embedding whose gradient has become dense on its way here.
        """
        layout = layout_of(variable)
        is_table = layout.rows == layout.channels == (0,)
        if not (self.sparse_updates and (is_table or isinstance(gradient, Rows))):
            return False
        weights, count = self._format_of(variable), variable.shape[0]
        for format in filter(None, [weights, *self._slot_formats(weights).values()]):
            if (format.exponent_shape(variable.shape, layout) or (1,))[0] not in (1, count):
                raise ValueError(
                    f"`sparse_updates` cannot update single rows of {variable.name!r}, because its "
                    f"blocks of {format} run across the rows."
                )
        return True

    def sum_dtype(self, variable: keras.Variable) -> str:
        """Returns the dtype in which gradient accumulation adds up the variable's gradients."""
        weight = weight_of(variable)
        format = None if weight is None else weight.owner.precision.gradients
        is_narrow = blocks.is_large(variable) and format is not None and format.width <= 8
        is_narrow = is_narrow and self.gradient_accumulation_steps <= _MOST_NARROW_TERMS
        is_alone = not tf.distribute.has_strategy()
        return "bfloat16" if is_narrow and is_alone else gradients.float_dtype(variable)

    def add_variable_from_reference(
        self,
        reference_variable: keras.Variable,
        name: str | None = None,
        initializer: Any = "zeros",
    ) -> keras.Variable:
        if name != _internals.GRADIENT_SUM:
            return super().add_variable_from_reference(reference_variable, name, initializer)
        like = reference_variable
        total = self._add_like(like, name, like.shape, self.sum_dtype(like), initializer)
        _internals.restore_through(total, lambda saved: total.assign(tf.cast(saved, total.dtype)))
        return total

    def _accumulate(
        self, grads: list[Any], variables: list[keras.Variable], by_rows: list[bool]
    ) -> None:
        steps = self.gradient_accumulation_steps
        due = (self._step_counter() + 1) % steps == 0
        totals = [_internals.raw(self._gradient_sum(v)) for v in variables]
        for g, total in zip(grads, totals, strict=True):
            replicas.on_each(total, functools.partial(sums.add, gradient=g))

        def read(total: tf.Variable, variable: keras.Variable) -> Any:
            if self._takes_blocks(variable):
                return sums.as_blocks(total, variable)
            return tf.cast(replicas.first(total), gradients.float_dtype(variable))

        def update() -> None:
            share = functools.cache(lambda dtype: tf.constant(1 / steps, dtype))
            means = [
                clipping.scaled(read(total, v), share(gradients.float_dtype(v)))
                for total, v in zip(totals, variables, strict=True)
            ]
            self._update_all(means, variables, by_rows)
            for total in self._gradient_sums():  # Those without a gradient are cleared too.
                replicas.on_each(_internals.raw(total), sums.clear)

        tf.cond(due, update, lambda: None)

    def _update_all(
        self, grads: list[Any], variables: list[keras.Variable], by_rows: list[bool]
    ) -> None:
        # Weights may have been loaded since `build`, so the first step spreads the accumulators
        # anew. Each update does that itself, so that no gradient is held until all are spread. That
        # leaves those without a gradient, those that the monitor reads before their update, and
        # floats that start from a remainder.
        itself = {id(v) for v in variables if self._starts_spread(v) and not probe_of(v)}
        floats = {id(v) for v in variables if weight_parts(v).exponent is None}
        itself -= self._from_remainders & floats
        self._start_on_first_step([v for v in self._known_variables() if id(v) not in itself])
        coefficients = functools.cache(functools.partial(self._for_step, self.learning_rate))
        turn, finite = list[tf.Tensor](), []
        clipped = clipping.clipped(self, grads, turn)
        for g, v, only_rows in zip(clipped, variables, by_rows, strict=True):
            k = coefficients(tf.as_dtype(gradients.float_dtype(v)), self._decays(v))
            if isinstance(g, Blocks):
                update = functools.partial(self._update_block, v, k, id(v) in itself)
                finite.append(functools.reduce(tf.logical_and, g.each(update, turn)))
            else:
                finite.append(self._update(g, v, k, id(v) in itself, only_rows))
        self._count_skipped(finite)

    def _update_block(
        self, variable: keras.Variable, k: tf.Tensor, starts: bool, rows: slice, g: tf.Tensor
    ) -> tf.Tensor:
        if rows == slice(0, variable.shape[0]):
            return self._update(g, variable, k, starts, False)
        named = Rows(tf.range(rows.start, rows.stop), g)
        return self._update(named, variable, k, starts and rows.start == 0, True)

    def update_step(self, gradient: Any, variable: keras.Variable, learning_rate: Any) -> tf.Tensor:
        """Updates one variable and its slots. Returns whether the update was finite."""
        coefficients = self._for_step(learning_rate, gradient.dtype, self._decays(variable))
        g = gradients.summed(gradient, variable)
        return self._update(g, variable, coefficients, False, self._goes_by_rows(g, variable))

    def _for_step(self, learning_rate: Any, dtype: tf.DType, decays: bool) -> tf.Tensor:
        """Computes the coefficients that `Backend.update` takes. Most variables share them."""
        rate = tf.cast(tf.cast(learning_rate, tf.float32), dtype)
        given = {n: hyperparameters.read(getattr(self, n), dtype) for n in self._hyperparameters}
        decay = hyperparameters.read(self.weight_decay if decays else 0.0, dtype) * rate
        threshold, is_first = state_threshold(self.iterations), self.iterations == 0
        timing = tf.cast(threshold, dtype), tf.cast(is_first, dtype)
        return tf.stack([decay, *timing, *self._coefficients(rate, given)])

    def _update(
        self,
        g: Gradient,
        variable: keras.Variable,
        coefficients: tf.Tensor,
        starts: bool,
        only_rows: bool,
    ) -> tf.Tensor:
        """Applies one gradient, and then the variable's constraint. See `Backend.update`."""
        equations = self._equations(self._format_of(variable))
        g = Rows.nonzero(g) if only_rows and not isinstance(g, Rows) else g
        options = {
            "only_rows": only_rows,
            "keeps_shares": starts and id(variable) in self._from_remainders,
        }
        move = functools.partial(self._run, equations, variable, g, coefficients, starts, **options)

        def wanted() -> tf.Tensor:
            state, seed = replicas.first(self._state(variable)), self._seed_of(variable)
            update, whole = self._update_of(variable, equations), gradients.dense(g, variable)
            u, _ = equations.step(update, state, whole, coefficients, seed)
            if only_rows:
                u *= gradients.dense(g._replace(values=tf.ones_like(g.values)), variable)
            return u

        finite = self._watched(variable, wanted, move)
        if (constraint := constraint_of(variable)) is not None:
            # A step of plain descent, at a rate of 1 and with no decay, takes off the excess.
            whole = gradients.dense(g, variable)
            value = exact_weight(replicas.first(self._state(variable)), whole)
            excess = tf.where(finite, tf.cast(value - constraint(value), whole.dtype), math.nan)
            self._run(DESCENT, variable, excess, tf.stack([0, coefficients[1], 0, 1]))
        return finite

    def _update_averages(self, grads: dict[int, tf.Tensor]) -> None:
        momentum = tf.cast(self.iterations != 0, tf.float32) * self.ema_momentum
        variables = self._known_variables()
        for variable in variables:
            if (average := self._average(variable)) is not None:
                kept = tf.cast(momentum, average.dtype)
                state, gradient = self._state(variable), grads.get(id(variable), 0.0)
                value = tf.cast(exact_weight(replicas.first(state), gradient), average.dtype)
                replicas.assign(_internals.raw(average), kept * average + (1 - kept) * value)
        if self.ema_overwrite_frequency:
            due = (self.iterations + 1) % self.ema_overwrite_frequency == 0
            tf.cond(due, lambda: self._adopt_averages(variables), lambda: None)

    def _adopt_averages(self, variables: Sequence[keras.Variable]) -> None:
        for variable in variables:
            if (average := self._average(variable)) is not None:
                self._run(OVERWRITE, variable, tf.convert_to_tensor(average), None)

    def _finalize(self, variables: list[keras.Variable]) -> None:
        if self.use_ema:
            self._adopt_averages(variables)

    def load_own_variables(self, store: Any) -> None:
        if self.built and len(store.keys()) != len(self.variables):
            before = list(map(self._former_slots, self._known_variables()))
            count = len(self.variables)
            store = former.upgraded(store, self._first_slot, self._slot_variables, before, count)
        if len(store.keys()) != len(self.variables):
            return super().load_own_variables(store)  # Keras warns.
        self._load(store, self.variables)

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
                "sparse_updates": self.sparse_updates,
                "weight_bits": serialize(self._unclaimed_format),
            }
        )

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        config = configs.optimizer(_versioning.checked(config, cls.__name__))
        _versioning.check_entries(config, cls.__name__, {"nesterov": bool, "amsgrad": bool})
        return super().from_config(config, custom_objects)
