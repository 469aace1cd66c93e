"""One call of a wrapped layer: what its weights read as, and how its tensors are rounded."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals, storage
from tf_lowprec.formats.base import Format
from tf_lowprec.formats.layout import Layout
from tf_lowprec.formats.rounding import on_grid, straight_through
from tf_lowprec.layers import layouts
from tf_lowprec.storage import IntegerWeight, Weight


@dataclasses.dataclass(frozen=True)
class Inference:
    """Runs wrapped layers with no gradients, on weights supplied from outside."""

    weights: Callable[[Weight], tf.Tensor]
    round_activations: bool


_inference: contextvars.ContextVar[Inference | None] = contextvars.ContextVar("mode", default=None)


@contextlib.contextmanager
def inference(mode: Inference) -> Iterator[None]:
    token = _inference.set(mode)
    try:
        yield
    finally:
        _inference.reset(token)


def current() -> "Call | None":
    """The innermost call of a wrapped layer that is under way."""
    active = storage.reader.get()
    return active if isinstance(active, Call) else None


def running() -> "Call":
    """`current`, for code that only ever runs inside a call."""
    call = current()
    assert call is not None
    return call


class Call:
    """A context in which `site`'s layer runs once. Calls nest as the layers do.

    Attributes:
        masks: Padding masks for the inputs of sublayers, by layer id, where Keras passes none.
        activated: What the layer's fused activation has returned.
        wants_scores: Whether an attention layer was asked for its scores.
    """

    def __init__(self, site: Any) -> None:
        self.site = site
        self.parent = current()
        self.inference = _inference.get()
        self.masks: dict[int, tf.Tensor] = {}
        self.activated: list[Any] = []
        self.wants_scores = False
        self._graph = _internals.function_graph()
        self._body = tf.compat.v1.get_default_graph()
        self._held: dict[int, tf.Tensor] = {}
        self._decoded: dict[int, tf.Tensor] = {}

    def __enter__(self) -> "Call":
        self._token = storage.reader.set(self)
        return self

    def __exit__(self, *_: Any) -> None:
        storage.reader.reset(self._token)

    # Weights.

    def read(self, weight: Weight) -> tf.Tensor:
        """The weight on its grid, with its gradient rounded on the way back."""
        if self.inference is not None:
            return self.inference.weights(weight)
        if weight.format is None:
            return weight.plain_value()
        key = id(weight)
        for call in self._enclosing():
            if key in call._held:
                return call._held[key]
        owner = weight.owner
        if not isinstance(weight, IntegerWeight):
            value, format = weight.stored(), weight.format
        else:
            outside = [call._decoded[key] for call in self._enclosing() if key in call._decoded]
            value = outside[0] if outside and self.in_control_flow() else weight.stored()
            format = None
        gradients = owner.precision.gradients and owner.precision.gradients.for_weight_gradient()
        return straight_through(value, format, gradients, owner.next_seed(), weight.layout)

    def hold(self, weights: Iterable[Weight]) -> None:
        """Reads weights once for this call, so that each one's summed gradient is rounded once."""
        self._held.update({id(w): self.read(w) for w in weights if not self.holds(w)})

    def holds(self, weight: Weight) -> bool:
        return any(id(weight) in call._held for call in self._enclosing())

    def forget(self, weight: Weight) -> None:
        for call in self._enclosing():
            call._held.pop(id(weight), None)
            call._decoded.pop(id(weight), None)

    def decode_ahead(self, weights: Iterable[Weight]) -> None:
        """Decodes integer weights outside any `tf.cond` or `tf.while_loop` that the call holds.

        A gradient cannot leave those for an integer variable. A graph prunes what is not used.
        """
        self._decoded = {id(w): w.stored() for w in weights if isinstance(w, IntegerWeight)}

    def in_control_flow(self) -> bool:
        """Whether a `tf.cond` or `tf.while_loop` has begun since the outermost call did."""
        graph = tf.compat.v1.get_default_graph()
        return not tf.executing_eagerly() and any(c._body is not graph for c in self._enclosing())

    def _enclosing(self) -> Iterator["Call"]:
        """This call and those around it, as far as their tensors are in reach."""
        graph = _internals.function_graph()
        call: Call | None = self
        while call is not None and call._graph is graph:
            yield call
            call = call.parent

    # Activations and their gradients.

    def input_mask(self, x: Any) -> tf.Tensor | None:
        """The padding mask that this layer's input `x` comes with."""
        layer = self.site.layer
        if self.parent is not None and id(layer) in self.parent.masks:
            return self.parent.masks[id(layer)]
        return _internals.mask_of(x) if layer.supports_masking else None

    def activation(self, x: Any, mask: tf.Tensor | None = None) -> Any:
        """`x` in the activation format. Anything but a float tensor comes back as it is.

        Masked positions get an exponent of their own, so that padding cannot coarsen the data.
        """
        if isinstance(x, tf.SparseTensor | tf.RaggedTensor):
            return x.with_values(self.activation(x.values))
        format = self.site.precision.activations
        if format is None or not is_float(x):
            return x
        keep = spread(mask, x)
        data = x if keep is None else tf.where(keep, x, tf.zeros_like(x))
        self.watch_activation(data)
        y = self._rounded(data, format)
        if keep is not None:
            y = tf.where(keep, y, self._rounded(tf.where(keep, tf.zeros_like(x), x), format))
        return _internals.with_mask(y, _internals.mask_of(x))

    def gradient(self, y: Any) -> Any:
        """`y` itself, with the gradient that arrives at it rounded."""
        if isinstance(y, tf.SparseTensor | tf.RaggedTensor):
            return y.with_values(self.gradient(y.values))
        format = self.site.precision.gradients
        if format is None or self.inference is not None or not is_float(y):
            return y
        rounded = straight_through(y, None, format, self.site.next_seed(), self._layout(y, True))
        return _internals.with_mask(self.watch_gradient(rounded), _internals.mask_of(y))

    def output_gradients(self, outputs: Any) -> Any:
        """`gradient` of each output that no fused activation has seen to, once per tensor."""
        done = {id(y): y for y in self.activated}

        def one(y: Any) -> Any:
            if id(y) not in done:
                logits = _internals.logits_of(y)
                if logits is not None:  # Keras's losses skip `y` and start from the logits.
                    _internals.set_logits(y, self.gradient(logits))
                done[id(y)] = self.gradient(y) if logits is None else y
            return done[id(y)]

        return keras.tree.map_structure(one, outputs)

    def watch_activation(self, x: tf.Tensor) -> None:
        if self.site.probe is not None and self.inference is None:
            self.site.probe.activation(x, self._layout(x))

    def watch_gradient(self, y: tf.Tensor) -> tf.Tensor:
        return y if self.site.probe is None else self.site.probe.gradient(y, self._layout(y, True))

    def _rounded(self, x: tf.Tensor, format: Format) -> tf.Tensor:
        if self.inference is not None:
            return on_grid(x, format, layout=self._layout(x))
        return straight_through(x, format, None, self.site.next_seed(), self._layout(x))

    def _layout(self, x: tf.Tensor, output: bool = False) -> Layout | None:
        return layouts.of_activation(self.site.layer, x.shape.rank, output=output)


def is_float(x: Any) -> bool:
    return isinstance(x, tf.Tensor) and x.dtype.is_floating


def spread(mask: Any, x: tf.Tensor) -> tf.Tensor | None:
    """A mask over the leading axes of `x`, shaped to broadcast against it."""
    if not isinstance(mask, tf.Tensor) or mask.shape.rank > x.shape.rank:
        return None
    if not mask.shape.is_compatible_with(x.shape[: mask.shape.rank]):
        return None
    return tf.cast(mask, tf.bool)[(..., *[None] * (x.shape.rank - mask.shape.rank))]
