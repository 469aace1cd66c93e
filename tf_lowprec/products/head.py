"""A head over many classes and its cross-entropy, computed without ever holding all logits.

The classes are cut into pieces. One pass over them finds what the softmax divides by. The backward
pass multiplies each piece again, and turns its logits into gradients before the next one starts.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from tf_lowprec import _internals, backend
from tf_lowprec.backend import derivatives, notes
from tf_lowprec.formats.base import Encoded
from tf_lowprec.formats.layout import sizes_of
from tf_lowprec.products.multiply import Kernel
from tf_lowprec.products.roundings import FixedPoint

LEAST_CLASSES = 8192
# A small batch keeps its logits if the model is narrow, where the head is much of a step's work.
MOST_KEPT, _NARROW = 2**25, 1024


def capped(logits: tf.Tensor, cap: float | None) -> tf.Tensor:
    """Applies a head's soft cap, if it has one."""
    return logits if cap is None else tf.tanh(logits / cap) * cap


class _Scan(NamedTuple):
    """The rounded input, and the logits and both results of `softmax_scales` for each piece."""

    x: backend.Operand
    logits: list[tf.Tensor]
    scales: tf.Tensor
    best: tf.Tensor


class Head:
    """The note on logits that are `cap * tanh((f(x, kernel) + bias) / cap)`.

    Args:
        product, rounding, x, kernel, bias: As `multiply` takes them, for a matrix product.
        inputs: `x` before its leading axes were merged. The logits have those too.
        cap: The soft cap, or `None`.
    """

    def __init__(
        self,
        product: backend.Product,
        rounding: FixedPoint,
        x: tf.Tensor,
        kernel: Kernel,
        bias: list[tf.Tensor],
        inputs: tf.Tensor,
        cap: float | None = None,
    ) -> None:
        self._product, self._rounding, self._x, self._kernel = product, rounding, x, kernel
        self._bias, self._inputs, self._cap = bias, inputs, cap
        self._axis, self._backend = 0 if product.is_transposed else 1, backend.current()
        self.classes = kernel.stored.values.shape[self._axis]

    @functools.cached_property
    def _pieces(self) -> list[slice]:
        return notes.pieces(self.classes)

    def sizes(self) -> list[Any]:
        """Lists the sizes of the logits."""
        return [*sizes_of(self._inputs)[:-1], self.classes]

    def logits(self, of_kernel: Callable[[Kernel], tf.Tensor]) -> tf.Tensor:
        """Traces the whole logits by this function, and notes the head on them if that is due."""
        if not self._is_due():
            return of_kernel(self._kernel)
        # TensorFlow runs every op that is given a variable's handle, whether it is needed or not.
        source = derivatives.link(self._kernel.source)
        return notes.attach(of_kernel(self._kernel._replace(source=source)), self)

    def _is_due(self) -> bool:
        """Whether the pieces are worth it, and round as the whole head would."""
        gradients, exponent = self._rounding.gradients, self._kernel.stored.exponent
        has_own = exponent is not None and exponent.shape.num_elements() == self.classes
        is_fine = has_own and gradients.outliers and gradients.per == "row"
        # Keras's own steps ask for no gradient at the logits. XLA would merge the two passes.
        is_step = _internals.only_tapes_differentiate()
        return is_fine and self.classes >= LEAST_CLASSES and is_step and not _internals.in_xla()

    def argmax(self, dtype: tf.DType) -> tf.Tensor:
        """Finds the first of the classes with the largest logit, at each position."""
        best = self._scan.best + [part.start for part in self._pieces]
        chosen = tf.gather(best, tf.argmax(self._scan.scales[..., 0], 1), batch_dims=1)
        return tf.reshape(tf.cast(chosen, dtype), self.sizes()[:-1])

    def cross_entropy(self, labels: tf.Tensor) -> tf.Tensor:
        """Computes the loss at each position, for a vector of the classes' indices."""
        labels, count = tf.cast(labels, tf.int64), self.classes
        outside = tf.boolean_mask(labels, (labels < 0) | (labels >= count))
        problem = ["A label is outside the valid range of", f"[0, {count}):", outside]
        with tf.control_dependencies([tf.debugging.Assert(tf.size(outside) == 0, problem)]):
            labels = tf.identity(labels)

        @_internals.custom_gradient
        def run(*_: tf.Tensor) -> Any:
            tops, sums = tf.unstack(self._scan.scales, axis=2)
            top = tf.reduce_max(tops, 1)
            total = tf.reduce_sum(sums * tf.exp(tops - top[:, None]), 1)
            own = [
                tf.gather(y, tf.clip_by_value(labels - part.start, 0, y.shape[1] - 1), batch_dims=1)
                for y, part in zip(self._scan.logits, self._pieces, strict=True)
            ]
            right = tf.gather(tf.stack(own, 1), labels // self._pieces[0].stop, batch_dims=1)
            gradients = functools.partial(self._gradients, labels, tf.stack([top, total], 1))
            return tf.math.log(total) + (top - right), gradients

        return run(self._x, self._kernel.source, *self._bias)

    @functools.cached_property
    def _scan(self) -> _Scan:
        (x, _), _ = self._rounding.for_output(self._backend, self._x, self._kernel.stored)
        logits, found = list[tf.Tensor](), list[tuple[tf.Tensor, tf.Tensor]]()
        for part in self._pieces:
            with tf.control_dependencies([scales for scales, _ in found[-1:]]):
                logits.append(self._logits(x, part))
            found.append(self._backend.softmax_scales(logits[-1]))
        return _Scan(x, logits, *(tf.stack(each, 1) for each in zip(*found, strict=True)))

    def _weights(self, part: slice) -> Encoded:
        index = (slice(None),) * self._axis + (part,)
        return Encoded(*(each[index] for each in self._kernel.stored))  # type: ignore[index]

    def _logits(self, x: backend.Operand, part: slice) -> tf.Tensor:
        bias = self._bias[0][part] if self._bias else None
        return capped(self._backend.output(self._product, x, self._weights(part), bias), self._cap)

    def _again(self, kept: tf.Tensor, part: slice, earlier: list[tf.Tensor]) -> tf.Tensor:
        """Returns a piece's logits for the backward pass, once the `earlier` tensors exist."""
        x, rows = self._scan.x, sizes_of(self._x)[0]
        with tf.control_dependencies(earlier):
            x = x._replace(values=tf.identity(x.values))
        is_kept = self._x.shape[1] <= _NARROW and rows <= MOST_KEPT // self.classes
        anew = functools.partial(self._logits, x, part)
        if isinstance(is_kept, bool):
            return kept if is_kept else anew()
        return tf.cond(is_kept, lambda: kept, anew)

    def _gradients(self, labels: tf.Tensor, scales: tf.Tensor, dy: tf.Tensor) -> list[tf.Tensor]:
        chosen, x, dy = self._backend, self._scan.x, tf.convert_to_tensor(dy)
        is_trained, is_tied = self._kernel.is_trained, self._product.is_transposed
        format, (rows, width) = self._rounding.gradients.for_weight_gradient(), self._x.shape
        # A table's gradient has to wait for its lookups. For few rows it is quickly computed then.
        is_late = is_tied and rows is not None and 4 * rows < width

        def of_logits(index: int, earlier: list[tf.Tensor]) -> tf.Tensor:
            part = self._pieces[index]
            logits = self._again(self._scan.logits[index], part, earlier)
            with tf.control_dependencies(earlier):
                g = chosen.cross_entropy_gradient(logits, labels - part.start, scales, dy)
            return g if self._cap is None else g * (1 - tf.square(logits / self._cap))

        dx, dws, dbs, earlier = None, [], [], [dy, scales]
        for index, part in enumerate(self._pieces):
            g, w = of_logits(index, earlier), self._weights(part)
            for_input, for_weight, db = self._rounding.for_gradients(
                chosen, g, x, w, bool(self._bias), is_trained and not is_late
            )
            own = chosen.input_gradient(self._product, *for_input, like=x.values)
            dx = own if dx is None else dx + own
            if not is_late:
                dw = chosen.weight_gradient(self._product, *for_weight, like=w.values, unrounded=g)
                dws.append(chosen.split(format, dw, self._rounding.kernel_layout))  # type: ignore[arg-type]
            dbs.append(db)
            earlier = [dx, dws[-1].values] if is_trained and dws else [dx]
        # No weight is updated, and no earlier layer starts, until the last piece is done.
        with tf.control_dependencies(earlier):
            dws = [each._replace(values=tf.identity(each.values)) for each in dws]
            dx, dbs = tf.identity(dx), [tf.concat(dbs, 0)] if self._bias else []

        def resumed(earlier: list[tf.Tensor]) -> Callable[[int], tf.Tensor]:
            if not is_late:
                return lambda index: chosen.decode(dws[index])
            # The whole table is read before any piece is updated, or it would have to be copied.
            gs = [of_logits(i, [dx, *earlier]) for i in range(len(self._pieces))]
            with tf.control_dependencies(gs):
                gs = list(map(tf.identity, gs))
            return lambda index: self._of_table(gs[index], self._pieces[index])

        dw = tf.concat(list(map(resumed([]), range(len(self._pieces)))), self._axis)
        note = notes.InPieces([x.values for x in dws], resumed) if is_tied else notes.OnGrid(format)
        return [dx, notes.attach(dw, note), *dbs]

    def _of_table(self, g: tf.Tensor, part: slice) -> tf.Tensor:
        """Computes a piece of the table's gradient from that of its logits."""
        chosen, w = self._backend, self._weights(part)
        _, operands, _ = self._rounding.for_gradients(chosen, g, self._scan.x, w, False, True)
        product = self._rounding.weight_product(chosen)
        return product(self._product, *operands, like=w.values, unrounded=g)
