"""Finds the products with a weight in a layer's own code, and runs them on rounded operands.

Whatever else the layer is given passes as it is: a mask, a bias, a missing value, a timestamp, a
cell's carried state. Only the copy that is multiplied is rounded, and the gradient of the result.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, cast

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend import derivatives, devices
from tf_lowprec.formats.base import Encoded, Format
from tf_lowprec.inspection import kinds
from tf_lowprec.layers import operands
from tf_lowprec.layers.call import Call
from tf_lowprec.layers.fusion import formulas, fused
from tf_lowprec.layers.fusion.record import BARRIERS, Node, Pattern, Record, shape_of
from tf_lowprec.layers.reasons import Reason
from tf_lowprec.layers.rules import own_forms, own_weights
from tf_lowprec.products.multiply import Kernel, multiply
from tf_lowprec.products.roundings import FixedPoint
from tf_lowprec.products.whole import whole_product
from tf_lowprec.weights.variables import Weight


def pattern(call: Call, mask: tf.Tensor | None) -> Pattern:
    """Makes the pattern for a layer with weights. `mask` marks the padding of its input."""
    rounded: dict[Any, tf.Tensor] = {}  # Several products may share an operand.

    def product(record: Record, node: Node) -> tf.Tensor | None:
        if node.type == "GatherV2":
            return _lookup(call, record, node)
        if node.type in BARRIERS:
            return _behind_a_barrier(call, record, node)
        if node.type == "Relu" and _is_float32(node) and call.mode is None:
            x = tf.convert_to_tensor(record.resolve(node.inputs[0]))
            return fused.activate(keras.activations.relu, x, call.precision)
        if inner := _before_a_bias(call, record, node):
            return _Product(call, record, *inner, mask).result(rounded, node.inputs[1])
        places = _places(call, record, node)
        return places and _Product(call, record, node, places, mask).result(rounded)

    return product


def pattern_for_sublayers(call: Call) -> Pattern:
    """Makes the pattern for a layer that multiplies by a sublayer's weight, as a tied head does.

    The product has that sublayer's formats. Without outliers they might lose a softmax's gradient,
    so it then runs as it is written.
    """

    def product(record: Record, node: Node) -> tf.Tensor | None:
        places = _places(call, record, node)
        if not (found := places and own_weights.moved(call, record, node.inputs[places[1]])):
            return None
        borrowed = copy.copy(call)
        borrowed.precision = precision = found.read.weight.owner.precision
        if operands.obstacle(precision) or not getattr(precision.gradients, "outliers", False):
            return None
        return _Product(borrowed, record, node, places, None).result({})

    return product


def keeping_bits(call: Call) -> list[Pattern]:
    """Lists the patterns for a call whose operands are rounded outside its products.

    They change no result, and are needed only where a GPU would drop the operands' low bits.
    """

    def product(record: Record, node: Node) -> tf.Tensor | None:
        for places in own_forms.orders(node)[:1]:
            x, w = (node.inputs[place] for place in places)
            is_weight = own_weights.is_weight(call, record, w)
            format = call.precision.weights if is_weight else call.precision.activations
            return _Product(call, record, node, places, None).in_float(record.resolve(x), format)
        return None

    return [product] if devices.may_use_tensor_float() else []


def _lookup(call: Call, record: Record, node: Node) -> tf.Tensor | None:
    """Runs a lookup, which is a product with one-hot rows that need no rounding."""
    table = node.inputs[0]
    is_table = isinstance(table, Weight | tf.Tensor) and shape_of(table).rank != 1
    if not (is_table and call.has_read(table) and _is_float32(node)):
        return None
    call.products.append(("lookup", None))
    return call.gradient(_run(node, list(map(record.resolve, node.inputs))))


def _behind_a_barrier(call: Call, record: Record, node: Node) -> tf.Tensor | None:
    """Reaches the products before a SiLU. Those before any other custom gradient stay in float."""
    if not any(_places(call, record, each) for each in record.behind(node)):
        return None
    if (y := formulas.through_silu(record, node)) is None:
        call.products.append(("float", Reason.HIDDEN))
    return y


def _places(call: Call, record: Record, node: Node) -> tuple[int, int] | None:
    """Finds where the op has an activation and a weight, if it is a product of such."""
    is_weight = functools.partial(own_weights.is_weight, call, record)
    for place, other in own_forms.orders(node) if _is_float32(node) else ():
        x = node.inputs[place]
        if is_weight(node.inputs[other]) and not is_weight(x) and shape_of(x).rank:
            return place, other
    return None


def _before_a_bias(call: Call, record: Record, node: Node) -> tuple[Node, tuple[int, int]] | None:
    """Finds the product, with its `_places`, to whose result the op adds a vector of weights."""
    # Where one rounding serves both backward products, a fused bias would get a rounded gradient.
    is_fine = getattr(call.precision.gradients, "is_fine", False)
    if node.type not in ("AddV2", "BiasAdd") or not is_fine or not _is_float32(node):
        return None
    (y, bias), inner = node.inputs, record.node_of(node.inputs[0])
    if inner is None or not (places := _places(call, record, inner)):
        return None
    shape, is_last = shape_of(bias), node.type == "AddV2" or not own_forms.is_first(node)
    is_vector = 0 < shape.rank <= y.shape.rank and shape.num_elements() == shape[-1] == y.shape[-1]
    is_bias = is_last and is_vector and shape[-1] and own_weights.is_weight(call, record, bias)
    return (inner, places) if is_bias else None


def _is_float32(node: Node) -> bool:
    return node.outputs[0].dtype == tf.float32 and node.outputs[0].shape.rank is not None


@dataclasses.dataclass
class _Product:
    """An op, with the `places` of its activation and its weight among its inputs."""

    call: Call
    record: Record
    node: Node
    places: tuple[int, int]
    mask: tf.Tensor | None

    def result(self, rounded: dict[Any, tf.Tensor], bias: Any = None) -> tf.Tensor | None:
        """Multiplies mantissas where it can. `rounded` has the floats of earlier products.

        With a `bias` it returns `None`, unless the product can add that itself.
        """
        call, node, given = self.call, self.node, self.node.inputs[self.places[0]]
        spans = own_forms.spans_positions(node)
        # A causal convolution's result must not depend on later steps, through an exponent either.
        is_causal = spans and self._may_be_causal()
        of_input, of_result = own_forms.layouts(node, self.places[0], spans and not is_causal)
        x = tf.convert_to_tensor(self.record.resolve(given))
        if not (reason := self._obstacle(spans, is_causal)):
            found = own_forms.arranged(self.record, node, self.places, x, self._function())
            if found and (bias is None or found.form.takes_bias(shape_of(bias)[-1:])):
                call.products.append((found.form.product.kind, None))
                call.watch_activation(x, of_input)
                return call.watch_gradient(self._on_mantissas(found, bias), of_result)
        if bias is not None:
            return None
        call.products.append(("float", reason or Reason.UNUSUAL_PRODUCT))
        if (key := (id(given), of_input)) not in rounded:
            rounded[key] = call.activation(x, self.mask, of_input)
        return call.gradient(self.in_float(rounded[key], call.precision.weights), of_result)

    def in_float(self, x: Any, format: Format | None) -> tf.Tensor:
        """Runs the op again on `x`. The other operand has `format`."""
        formats = (format, *self.call.precision.formats[1:]) if self.call.mode is None else (None,)
        w = self.record.resolve(self.node.inputs[self.places[1]])
        return whole_product(self._function(), x, w, formats)

    def _function(self) -> Callable[..., tf.Tensor]:
        """Makes the op a function of its activation and its weight."""
        node, places = self.node, self.places
        others = {i: self.record.resolve(y) for i, y in enumerate(node.inputs) if i not in places}

        def function(*both: tf.Tensor) -> tf.Tensor:
            inputs = others | dict(zip(places, both, strict=True))
            return _run(node, [inputs[i] for i in sorted(inputs)])

        return function

    def _may_be_causal(self) -> bool:
        """Whether a convolution's layer may have padded its input, or masked its kernel, so."""
        if kinds.is_from_keras(self.call.layer):
            return False
        is_masked = own_weights.is_masked(self.call, self.record, self.node.inputs[1])
        return is_masked or own_forms.may_be_causal(self.record, self.node)

    def _obstacle(self, spans: bool, is_causal: bool) -> Reason | None:
        call, by_row = self.call, operands.per(self.call.precision) == "row"
        if reason := operands.obstacle(call.precision):
            return reason
        if call.mode or not operands.is_wanted(call.quantizer.plan.engine, call.precision):
            return Reason.SIMULATED
        if kinds.is_reversible(call.layer):  # Its route has kept this call off the mantissas.
            return Reason.WIDE_HEAD
        if is_causal and by_row:
            return Reason.CAUSAL
        return Reason.PADDING if self.mask is not None and (spans or not by_row) else None

    def _on_mantissas(self, found: own_forms.Arranged, bias: Any) -> tf.Tensor:
        form, x, w, channels, spare = found
        moved = own_weights.moved(self.call, self.record, w)
        w = tf.convert_to_tensor(self.record.resolve(w))
        usual, activations, gradients = cast(Any, self.call.precision.formats)
        parts, format = own_weights.integers(moved, w, channels, usual)
        if spare:
            w, *both = (tf.squeeze(z, spare) if z.shape.rank else z for z in (w, *cast(Any, parts)))
            parts = Encoded(*both)
        product = dataclasses.replace(form.product, formats=(format, activations, gradients))
        # The weight rounds its own gradient, where the layer has read it.
        is_trained = moved is not None and moved.read.weight.trainable
        kernel = Kernel(derivatives.link(w), parts, form.w, is_trained)
        added = [] if bias is None else [tf.reshape(self.record.resolve(bias), [-1])]
        rounding = FixedPoint(activations, gradients, None)
        y = multiply(product, rounding, form.x.merge(x), kernel, *added)
        return form.y.unmerge(y)


def _run(node: Node, inputs: list[Any]) -> tf.Tensor:
    y = _internals.run_op(node.type, inputs, node.attribute)[0]
    y.set_shape(node.outputs[0].shape)
    return y
