"""Starts accumulators spread over a step, so that no weight has to wait for half of one."""

from collections.abc import Sequence
from typing import Any, cast

import keras
import tensorflow as tf

from tf_lowprec import backend
from tf_lowprec.formats.base import Encoded
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.optimizers.state import LazyState, layout_of, lazy_state_in, weight_parts
from tf_lowprec.updates import replicas
from tf_lowprec.weights.variables import Weight, weight_of


class SpreadStart(LazyState):
    """Gives a lazy optimizer that start, which follows a weight's remainders where it has any."""

    # The ids of the variables whose accumulators were built from their remainders.
    _from_remainders: set[int]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        object.__setattr__(self, "_from_remainders", set())

    def _starts_spread(self, variable: keras.Variable) -> bool:
        """Whether the variable's accumulator starts spread over a step, and not at zero."""
        return _moves_in_step(variable) and self._state(variable).accumulator is not None

    def _spread(self, variable: keras.Variable) -> Encoded:
        weight = replicas.first(weight_parts(variable))
        return backend.for_updates().spread(self._update_of(variable), weight)

    def _first_accumulator(self, variable: keras.Variable) -> Encoded | None:
        if not _moves_in_step(variable):
            return None
        remainder = cast(Weight, weight_of(variable)).remainder
        with tf.init_scope():
            spread = self._spread(variable)
            if remainder is None:
                return spread
            self._from_remainders.add(id(variable))
            return remainder.arrange(spread, self.accumulator_bits)

    def _start_on_first_step(self, variables: Sequence[keras.Variable]) -> None:
        """Fits the accumulators to weights that may have been loaded since `build`."""
        if any(map(self._starts_spread, variables)):
            tf.cond(self._updates_so_far() == 0, lambda: self._start(variables), lambda: None)

    def _start(self, variables: Sequence[keras.Variable]) -> None:
        kept = [v for v in variables if id(v) in self._from_remainders and self._starts_spread(v)]
        self._restart_accumulators([v for v in variables if id(v) not in self._from_remainders])
        # A remainder is a share of a step, which suits any weight once it has that weight's step.
        for variable in kept:
            (values, exponent), accumulator, _ = self._state(variable)
            if exponent is None:
                format = cast(DynamicFixedPoint, self._format_of(variable))
                exponent = format.exponent(replicas.first(values), layout_of(variable))
            finer = replicas.first(exponent) - (self.accumulator_bits - 1)
            replicas.assign(cast(Encoded, accumulator).exponent, finer)

    def _restart_accumulators(self, variables: Sequence[keras.Variable]) -> None:
        """Spreads the accumulators anew, for the weights and formats as they are now."""
        known = set(map(id, self._known_variables()))
        for variable in (v for v in variables if id(v) in known and self._starts_spread(v)):
            self._from_remainders.discard(id(variable))
            accumulator = self._state(variable).accumulator
            for stored, value in zip(accumulator or (), self._spread(variable), strict=True):
                if stored is not None:
                    replicas.assign(stored, value)


def _moves_in_step(variable: keras.Variable) -> bool:
    return (weight := weight_of(variable)) is not None and weight.moves_in_step


def restart_accumulators(optimizer: keras.Optimizer | None, weights: Sequence[Weight]) -> None:
    """Fits a lazy optimizer to weights with new formats. Half of their old step would move them."""
    if isinstance(lazy := lazy_state_in(optimizer), SpreadStart) and lazy.built:
        known = set(map(id, lazy._known_variables()))
        for weight in (w for w in weights if lazy.lazy and id(w) in known):
            if not lazy._needs_accumulator(weight.format):
                lazy._from_remainders.discard(id(weight))
                lazy._reset_accumulator(weight, is_needed=False)
        lazy._restart_accumulators(weights)
