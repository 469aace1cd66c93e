"""A product `y = f(x, w) + b` on rounded operands, and its gradients. `Q` is a rounding.

    y  = f(Q(x), Q(w)) + b
    dx = input_gradient(Q(dy), Q(w))
    dw = Q(weight_gradient(Q(x), Q(dy)))

A `Rounding` says what `Q` is at each of those places, and the backend does the arithmetic.
"""

from typing import Any, NamedTuple

import tensorflow as tf

from tf_lowprec import _internals, backend
from tf_lowprec.backend import derivatives, notes
from tf_lowprec.formats.base import Encoded
from tf_lowprec.products.forms import Grouping
from tf_lowprec.products.roundings import Rounding


class Kernel(NamedTuple):
    """The second operand of a product.

    Attributes:
        source: The tensor that takes its gradient, or the handle of an integer variable.
        stored: Its values, as mantissas if it is on a fixed-point grid already.
        grouping: Rearranges those values for the product.
        is_trained: Whether an optimizer will ask for its gradient.
    """

    source: tf.Tensor
    stored: Encoded
    grouping: Grouping = Grouping()
    is_trained: bool = False


def multiply(
    product: backend.Product, rounding: Rounding, x: tf.Tensor, kernel: Kernel, *bias: tf.Tensor
) -> tf.Tensor:
    """Computes the first equation, with the other two for its gradient. The bias is optional.

    Derivatives of the gradient are those of the float product at the rounded operands.
    """
    source, stored, grouping, is_trained = kernel
    tokens = derivatives.token(x), derivatives.token(source, stored.values)
    parts = (p if p is None or p.dtype.is_integer else tf.stop_gradient(p) for p in stored)
    w = Encoded(*(None if p is None else grouping.merge(p) for p in parts))
    forward = backend.current()
    # A graph drops a gradient that nothing reads. Eagerly it would be computed all the same.
    needs_dw = not tf.executing_eagerly() or _internals.may_need_gradient(source)
    needs_dx = is_trained and backend.updates_at_once.get() and _internals.is_on_a_tape(x)

    def in_float(x: tf.Tensor, w: tf.Tensor) -> tf.Tensor:
        return product.function(x, grouping.merge(w))

    def decoded(x: backend.Operand, w: Encoded) -> tuple[tf.Tensor, tf.Tensor]:
        return x.decoded(), grouping.unmerge(w.decoded())

    @_internals.custom_gradient
    def run(x: tf.Tensor, _: tf.Tensor, *bias: tf.Tensor) -> Any:
        rounded, kept = rounding.for_output(forward, _internals.detached(x), w)
        y = forward.output(product, *rounded, _internals.detached(bias[0]) if bias else None)
        shape = y.shape

        def gradients(dy: tf.Tensor) -> list[tf.Tensor]:
            chosen, dy = backend.for_gradient(forward), tf.convert_to_tensor(dy)
            g = _internals.detached(dy)
            g.set_shape(shape)
            for_input, for_weight, db = rounding.for_gradients(
                chosen, g, *kept, bool(bias), is_trained
            )
            dx = chosen.input_gradient(product, *for_input, like=kept[0].values)
            if not (needs_dw or _internals.may_be_differentiated()):
                return [dx, None, db] if bias else [dx, None]
            dw = rounding.weight_product(chosen)(product, *for_weight, like=w.values, unrounded=g)
            note, last_reader = notes.grid_of(dw), (notes.parts_of(dw) or [dw])[0]
            dw = grouping.unmerge(dw)
            if note is not None:
                notes.attach(dw, note._replace(parts=None) if grouping.transposes else note)
            # An update copies mantissas that the input's product is still reading. One of many ops
            # does not wait for that, or it would fall behind the backward pass.
            dw = backend.after_reading([w, dx if needs_dx else None], dw)
            if is_trained:  # Otherwise earlier layers may start while this one still holds `g`.
                dx = backend.after(last_reader, backend.after(db, dx) if bias else dx)
            exact = [dx, dw, db] if bias else [dx, dw]
            return derivatives.as_gradients_of(in_float, exact, dy, rounded, decoded, tokens)

        return y, gradients

    return run(x, source, *bias)
