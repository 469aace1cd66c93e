"""Runs Keras's LSTM and GRU with only the state's product inside the loop.

The inputs of all steps are multiplied at once, and so are both weights' gradients. Each row has an
exponent of its own, so the results are those of the cell's own code, up to the order of one sum.
"""

import types
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from tf_lowprec import _internals, backend
from tf_lowprec.formats.layout import sizes_of
from tf_lowprec.layers import hooks, operands
from tf_lowprec.layers.call import Call, running
from tf_lowprec.layers.quantizer import quantizer_of
from tf_lowprec.products.deferred import Deferred
from tf_lowprec.products.multiply import Kernel, multiply
from tf_lowprec.products.roundings import FixedPoint

_LOOPS = keras.layers.LSTM.inner_loop, keras.layers.GRU.inner_loop, keras.layers.RNN.inner_loop


def takes(call: Call) -> bool:
    """Whether the call is a plain one in a traced step, and its cell is Keras's usual one."""
    cell, own = call.layer.cell, quantizer_of(call.layer.cell)
    if type(cell) not in (keras.layers.LSTMCell, keras.layers.GRUCell) or own is None:
        return False
    is_usual = cell.implementation == 2 and getattr(cell, "reset_after", True)
    is_usual &= not (cell.recurrent_dropout or cell.activity_regularizer or call.layer.unroll)
    is_stock = type(call.layer).inner_loop in _LOOPS and not hooks.is_patched(cell, ("call",))
    is_fit = not operands.obstacle(own.precision) and operands.per(own.precision) == "row"
    if not (is_usual and is_stock and is_fit and len(own.weights) == 2 + cell.use_bias):
        return False
    if call.mode or own.probe or not _internals.only_tapes_differentiate():
        return False
    given = [x for x in keras.tree.flatten([call.args, call.kwargs]) if isinstance(x, tf.Tensor)]
    return not _internals.may_get_higher_derivatives([*given, call.reading(cell.kernel).value])


class _Sequences(NamedTuple):
    """What is added to the state's product at each step. Keras's loop asks for a `shape`."""

    parts: list[tf.Tensor]

    @property
    def shape(self) -> tf.TensorShape:
        return self.parts[0].shape


class Hoisted:
    """Overrides for an RNN layer that this file `takes`."""

    def inner_loop(
        self: Any, sequences: tf.Tensor, initial_state: Any, mask: Any, training: Any = False
    ) -> Any:
        cell, is_lstm = self.cell, isinstance(self.cell, keras.layers.LSTMCell)
        formats: Any = quantizer_of(cell).precision.formats  # type: ignore[union-attr]
        product = backend.Product(tf.matmul, "matrix", formats)
        rounding, units = FixedPoint(formats[1], formats[2], None), cell.units
        of_state = Deferred(product, rounding, _kernel(cell.recurrent_kernel))
        if training and 0 < cell.dropout < 1:
            sequences *= cell.get_dropout_mask(sequences[:, 0])[:, None]
        samples, steps, _ = sizes_of(sequences)
        bias, last_bias = _biases(cell, is_lstm)
        z = multiply(product, rounding, _rows(sequences), _kernel(cell.kernel), *bias)
        if is_lstm:
            added = of_state.tap(lambda dz: dz, z)
        else:  # The reset gate multiplies the last third of the state's product, with its bias.
            last = tf.broadcast_to(last_bias, [samples * steps, units])
            added = of_state.tap(lambda dz, rest: tf.concat([dz[:, :-units], rest], 1), z, last)

        def step(inputs: _Sequences, states: Any) -> Any:
            h = states[0]
            new = (_lstm if is_lstm else _gru)(cell, of_state.step(h), *inputs.parts, *states)
            return (new[0], tf.stop_gradient(h)), new

        names = "stateful", "go_backwards", "unroll", "zero_output_for_mask"
        options = {name: getattr(self, name) for name in names}
        loop: Any = types.SimpleNamespace(cell=step, return_sequences=True, **options)
        inputs = _Sequences([_swapped(tf.reshape(z, [steps, samples, z.shape[1]])) for z in added])
        mask = keras.tree.flatten(mask)[0]
        last, (y, before), states = keras.layers.RNN.inner_loop(loop, inputs, initial_state, mask)
        of_state.inputs = _rows(tf.reverse(before, [1]) if self.go_backwards else before)
        return last[0], y, states


def _swapped(x: tf.Tensor) -> tf.Tensor:
    return tf.transpose(x, [1, 0, 2])


def _rows(x: tf.Tensor) -> tf.Tensor:
    """Lists the vectors step by step, as Keras's loop does. A graph cancels the transposes."""
    return tf.reshape(_swapped(x), [-1, x.shape[-1]])


def _kernel(weight: Any) -> Kernel:
    return Kernel(*running().reading(weight).operands(), is_trained=weight.trainable)


def _biases(cell: keras.Layer, is_lstm: bool) -> tuple[list[tf.Tensor], Any]:
    """Returns what is added to the input's product, if anything, and what a GRU's gate resets."""
    if not cell.use_bias or is_lstm:
        return [tf.convert_to_tensor(cell.bias)] if cell.use_bias else [], 0.0
    of_input, of_state = tf.unstack(tf.convert_to_tensor(cell.bias))
    of_gates, rest = tf.split(of_state, [2 * cell.units, cell.units])
    return [of_input + tf.pad(of_gates, [[0, cell.units]])], rest


def _lstm(cell: Any, of_state: tf.Tensor, z: tf.Tensor, _: tf.Tensor, c: tf.Tensor) -> list[Any]:
    entering, forget, candidate, leaving = tf.split(z + of_state, 4, 1)
    gate = cell.recurrent_activation
    c = gate(forget) * c + gate(entering) * cell.activation(candidate)
    return [gate(leaving) * cell.activation(c), c]


def _gru(cell: Any, of_state: tf.Tensor, z: tf.Tensor, bias: tf.Tensor, h: tf.Tensor) -> list[Any]:
    (update, reset, candidate), own = tf.split(z, 3, 1), tf.split(of_state, 3, 1)
    update, reset = map(cell.recurrent_activation, (update + own[0], reset + own[1]))
    return [update * h + (1 - update) * cell.activation(candidate + reset * (own[2] + bias))]
