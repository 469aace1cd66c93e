"""A weight that is stored as integers, and is a float32 variable to everything outside."""

import functools
import itertools
from collections.abc import Iterable
from typing import Any, cast

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend import derivatives
from tf_lowprec.backend.updates import Gradient
from tf_lowprec.formats import bits
from tf_lowprec.formats.base import Encoded
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.updates import replicas
from tf_lowprec.weights import accumulator, weight_scope
from tf_lowprec.weights.accumulator import Accumulator, Held
from tf_lowprec.weights.proxy import Proxy
from tf_lowprec.weights.remainders import Remainder
from tf_lowprec.weights.variables import Weight, rows_of

_ACCUMULATOR = "accumulator"


class IntegerWeight(Weight, _internals.StoragelessVariable):
    """A float32 view of integer mantissas and their exponents.

    Attributes:
        mantissa, exponent: The variables that hold those.
    """

    format: DynamicFixedPoint
    _accumulator: Accumulator | None = None
    _awaits_accumulator = False

    def _take_over(self) -> None:
        mantissa, exponent = self._split(tf.convert_to_tensor(_internals.raw(self)))
        self.mantissa = _internals.variable_like(self, mantissa, watched=True)
        self.exponent = _internals.variable_like(self, exponent, watched=False, suffix="_exponent")
        self._restored: dict[int, Any] = {}
        for index, part in enumerate((self.mantissa, self.exponent)):
            # A checkpoint of floats has neither.
            _internals.restore_through(part, functools.partial(self._restore_part, index), True)
        self.replace_storage(self.mantissa, mantissa=self.mantissa, exponent=self.exponent)
        self._proxy = (_Mirrored if replicas.is_distributed(self.parts.values) else _Value)(self)

    @property
    def parts(self) -> Encoded:
        return Encoded(_internals.raw(self.mantissa), _internals.raw(self.exponent))

    # Reading.

    def _gradient_handle(self) -> tf.Tensor | None:
        try:
            return self.handle
        except ValueError:  # A call across replicas has none.
            return None

    def mark_read(self) -> None:
        # `tf.recompute_grad` differentiates by each variable that it hears of. It is told of this
        # float view, because an integer tensor has no gradient.
        if self._gradient_handle() is not None:
            _internals.mark_read(self)

    def operands(self) -> tuple[tf.Tensor, Encoded]:
        if (given := _internals.stateless_value(self)) is not None:
            return given, self._split(given)
        self.mark_read()
        parts, handle = Encoded(*map(tf.convert_to_tensor, self.parts)), self._gradient_handle()
        return parts.values if handle is None else handle, parts

    def stored(self) -> tf.Tensor:
        source, parts = self.operands()
        return derivatives.with_gradient_to(self.format.decode(*parts), source)

    def on_grid(self) -> tf.Tensor:
        return self.stored()

    def plain_value(self) -> Any:
        given = _internals.stateless_value(self)
        return self._proxy if given is None else given

    def unrounded_rows(self, ids: tf.Tensor | slice) -> tf.Tensor:
        """Decodes only these rows."""
        if self._is_written() or not tf.executing_eagerly():
            return super().unrounded_rows(ids)
        values, exponent = cast(Any, self.operands()[1])
        if exponent.shape.rank:
            exponent = rows_of(exponent, ids) if exponent.shape[0] > 1 else exponent[0]
        rows = Encoded(rows_of(values, ids), exponent)
        if self.remainder is None:
            return bits.decode(*rows)
        return Remainder(
            self.remainder.parts[ids if isinstance(ids, slice) else ids.numpy()]
        ).added_to(rows)

    def exact(self) -> tf.Tensor:
        """Returns `theta - acc`."""
        if tf.executing_eagerly() and not self._is_written():
            return self.stored()
        return tf.ensure_shape(self.stored() - self._own_accumulator().decoded(), self.shape)

    # Writing.

    def put(self, integers: Encoded) -> None:
        """Replaces the mantissas and exponents, by others of any dtype and layout."""
        parts = zip((self.mantissa, self.exponent), integers, strict=True)
        if any([_internals.hold(part, value) for part, value in parts]):
            self._accumulator = None

    def store(self, value: Any) -> None:
        if _internals.in_stateless_scope():
            return super().store(value)
        self._forget()
        self.put(self._split(tf.ensure_shape(tf.cast(value, tf.float32), self.shape)))

    def restart(self, floats: tf.Tensor, with_remainder: bool = True) -> None:
        self.store(floats)
        if with_remainder:
            self.keep_remainder(floats)

    def _write(self, value: tf.Tensor) -> None:
        if _internals.in_stateless_scope():
            return super().store(value)
        self._proxy.assign(value)

    def assign_sub(self, value: Any) -> Any:
        if weight_scope.active() is not None or _internals.in_stateless_scope():
            return super().assign_sub(value)
        self._proxy.assign_sub(tf.broadcast_to(tf.cast(value, tf.float32), self.shape))
        return self

    def assign_add(self, value: Any) -> Any:
        return self.assign_sub(-tf.cast(value, tf.float32))

    def _overwrite(self, value: tf.Tensor) -> None:
        """Sets `theta - acc`."""
        self.forget_floats()
        value = tf.stop_gradient(value)
        rounded = self._split(value)
        rest = accumulator.rest_of(value, rounded)
        for stored, part in zip(self.parts, rounded, strict=True):
            replicas.assign_here(stored, part)
        if self._is_written() or not tf.executing_eagerly() or rest.values.numpy().any():
            self._own_accumulator().put(rest)

    def _lower(self, decrement: Gradient) -> None:
        """Lowers `theta - acc`."""
        self.forget_floats()
        self._own_accumulator().lower(accumulator.descent(self.format, self.layout), decrement)

    # The accumulator.

    def _own_accumulator(self) -> Accumulator:
        if self._accumulator is None:
            self._accumulator = Accumulator(replicas.copies(self.parts))
        return self._accumulator

    def _is_written(self) -> bool:
        return self._accumulator is not None and self._accumulator.is_allocated

    def _forget(self) -> None:
        self.forget_floats()
        self._is_released = False
        if self._accumulator is not None:
            self._accumulator.clear()

    def accumulated(self) -> Held | None:
        """Returns what writes have left beside the mantissas, if anything."""
        return None if self._accumulator is None else self._accumulator.content()

    def load(self, saved: Encoded, accumulated: Held | None = None) -> None:
        """Takes the floats or the integers of a file, and what its accumulator held."""
        self._forget()
        if saved.exponent is None:
            return self._write(saved.values)
        self.put(saved)
        if accumulated is not None:
            self._own_accumulator().put(Encoded(*accumulated[:2]), accumulated.count)

    # Checkpoints.

    def _restore_part(self, index: int, value: Any) -> None:
        """Collects the mantissas, the exponents and the accumulator, which come in any order."""
        self._restored[index] = value
        if self._restored.keys() >= {0, 1} and (2 in self._restored) == self._awaits_accumulator:
            parts, self._restored = self._restored, {}
            self.owner.on_restore(self, Encoded(parts[0], parts[1]), parts.get(2))

    def restore_floats(self, value: Any) -> None:
        self.owner.on_restore(self, Encoded(tf.constant(value, tf.float32)), None)

    def begin_restore(self) -> None:
        self._awaits_accumulator = False

    def optional_children(self, for_saved_model: bool) -> dict[str, Any]:
        if for_saved_model and self._accumulator is not None:
            return {f"accumulator_{i}": v for i, v in enumerate(self._accumulator.copies[0])}
        held = self.accumulated()
        return {_ACCUMULATOR: self._accumulator_node(held)} if held else {}

    def optional_child(self, name: str) -> Any:
        if name != _ACCUMULATOR:
            return None
        self._awaits_accumulator = True
        dtypes = tf.int16, tf.int32, tf.int64
        return self._accumulator_node(Held(*(tf.zeros((), dtype) for dtype in dtypes)))

    def _accumulator_node(self, held: Held) -> Any:
        if "_node" not in vars(self):
            self._node = _internals.TensorsNode(lambda found: self._restore_part(2, Held(**found)))
        self._node.tensors = held._asdict()
        return self._node


class _Value(Proxy):
    """What Keras takes for the `tf.Variable` of an integer weight."""

    def __init__(self, weight: IntegerWeight, device: str | None = None) -> None:
        super().__init__(weight, _internals.unique_id(weight), "float32")
        self._weight, self._device = weight, device
        self.tf_lowprec_weight = lambda: weight

    device = property(lambda self: self._device or self._weight.parts.values.device)
    handle = property(lambda self: self._weight.handle)
    trainable = property(lambda self: self._weight.trainable)

    def read_value(self) -> tf.Tensor:
        return self._weight.exact()

    def value(self) -> tf.Tensor:
        return self.read_value()

    def ref(self) -> Any:
        return self._weight.ref()

    def _set(self, value: tf.Tensor) -> None:
        self._weight._overwrite(value)

    def _lower(self, decrement: Gradient) -> None:
        self._weight._lower(decrement)


class _Mirrored(_Value, _internals.MirroredProxy):
    """The same under a strategy, which updates each of its `values` for one replica."""

    @property
    def values(self) -> list[_Value]:
        return [_Value(self._weight, copy.device) for copy in self.mirrored.values]

    @property
    def mirrored(self) -> Any:
        return self._weight.parts.values


_internals.register_proxies(_Value, _Mirrored)


def stored_variables(variables: Iterable[keras.Variable]) -> list[keras.Variable]:
    """Lists what holds these variables: a layer's mantissas, and then its exponents."""

    def owner(variable: keras.Variable) -> Any:
        return variable.owner if isinstance(variable, Weight) else None

    found = []
    for _, group in itertools.groupby(variables, owner):
        own = list(group)
        found += [v.mantissa if isinstance(v, IntegerWeight) else v for v in own]
        found += [v.exponent for v in own if isinstance(v, IntegerWeight)]
    return found
