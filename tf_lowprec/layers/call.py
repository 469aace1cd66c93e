"""One call of a converted layer: what its weights read as, and how its tensors are rounded."""

import inspect
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, NamedTuple, cast

import keras
import tensorflow as tf

from tf_lowprec import _internals, backend
from tf_lowprec.backend import derivatives
from tf_lowprec.backend.interface import Kind
from tf_lowprec.backend.rounding import for_export, on_grid, straight_through
from tf_lowprec.formats.base import Encoded, Format
from tf_lowprec.formats.layout import Layout
from tf_lowprec.inspection import layouts
from tf_lowprec.inspection.tracing import is_float
from tf_lowprec.layers import hooks
from tf_lowprec.layers.fusion import recognition, record
from tf_lowprec.layers.quantizer import LayerQuantizer
from tf_lowprec.layers.reasons import Reason
from tf_lowprec.weights import weight_scope
from tf_lowprec.weights.integer import IntegerWeight
from tf_lowprec.weights.variables import Owner, Weight

# What multiplies a layer's operands: the backend, on a `Kind` of product or on all of attention,
# or the layer's own code, on rounded floats. The last two multiply nothing.
Kernel = Kind | Literal["attention", "float", "lookup", "elementwise"]


class Read(NamedTuple):
    """A weight as a call has read it.

    Attributes:
        value: Its floats. The gradient that arrives at them is rounded.
        parts: Its mantissas at that time, if it stores any.
    """

    weight: Weight
    value: tf.Tensor
    parts: Encoded | None = None

    def integers(self) -> Encoded:
        format, layout = cast(Format, self.weight.format), self.weight.layout
        return self.parts or backend.current().split(format, self.value, layout)

    def operands(self) -> tuple[tf.Tensor, Encoded]:
        """Does what `Weight.operands` does, for a gradient that goes through `value`."""
        return derivatives.link(self.value), self.integers()


class Replay(weight_scope.Scope):
    """Restores what the calls around a layer provided, when rematerialization runs it again."""

    def __init__(self, training: bool, masks: dict[int, tf.Tensor]) -> None:
        super().__init__()
        self.training, self.masks = training, masks


def _scopes() -> Iterator[weight_scope.Scope]:
    scope = weight_scope.active()
    while scope is not None:
        yield scope
        scope = scope.outer


def current() -> "Call | None":
    """Returns the innermost call of a converted layer that is under way."""
    return next((scope for scope in _scopes() if isinstance(scope, Call)), None)


def running() -> "Call":
    """Returns the `current` call, for code that only ever runs inside one."""
    call = current()
    assert call is not None
    return call


def is_training() -> bool:
    return _internals.is_training() or any(isinstance(s, Replay) and s.training for s in _scopes())


def next_seed(quantizer: Owner) -> tf.Tensor | None:
    """Draws a seed for stochastic rounding. Outside training it is `None`, which means nearest."""
    if quantizer.seed is None or not is_training():
        return None
    return quantizer.seed.assign(quantizer.seed + tf.constant([0, 1]))


class Call(weight_scope.Scope):
    """A context in which `quantizer`'s layer runs once. Calls nest as the layers do.

    Attributes:
        args, kwargs: What `forward` will pass to the layer. A rule may change them.
        masks: Padding masks for the inputs of sublayers, by layer id, where Keras passes none.
        activated: What the layer's fused activation has returned.
        kernel: That of the call's route.
        products: The kernel of each product in the layer's own code, and why if it is `"float"`.
    """

    kernel: Kernel | None = None

    def __init__(
        self,
        quantizer: LayerQuantizer,
        own_call: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        mode: weight_scope.Mode | None,
    ) -> None:
        super().__init__(mode)
        self.quantizer, self.layer, self.precision = quantizer, quantizer.layer, quantizer.precision
        self.own_call, self.args, self.kwargs = own_call, args, kwargs
        # Spectral normalization rescales its kernel anew each time, so it misses no lost write.
        self.writes_add_up = not isinstance(quantizer.layer, keras.layers.SpectralNormalization)
        self.masks: dict[int, tf.Tensor] = {}
        self.activated: list[Any] = []
        self._body = tf.compat.v1.get_default_graph()
        self.products: list[tuple[Kernel, Reason | None]] = []
        self._held: dict[int, Read] = {}
        # These are the calls around this one, as far out as they belong to the same graph.
        outer = current()
        self._around: list[Call] = outer._around + [outer] if outer else []
        if outer is None or outer.graph is not self.graph:
            self._around = []
        self._decoded: dict[int, Read] = {}
        self._read: dict[int, tuple[tf.Tensor, Read]] = {}

    def bound(self) -> inspect.BoundArguments:
        """Returns the arguments, matched to the names of the layer's own `call`."""
        return inspect.signature(self.own_call).bind(*self.args, **self.kwargs)

    def forward(self, overrides: type | None = None, *patterns: record.Pattern) -> Any:
        """Runs the layer's own `call`, which finds the methods of `overrides` on `self`.

        The `patterns` rewrite its ops, after those that `recognition` knows.
        """
        layer, own = self.layer, self.own_call
        if overrides is not None and inspect.ismethod(own) and own.__self__ is layer:
            twin = hooks.twin(layer, hooks.mixed(overrides, cast(Any, type(layer))))
            own = types.MethodType(own.__func__, twin)
        # If a record is still open, the layer is a part of the code around it.
        is_recorded = record.present() is None and recognition.may_hold_patterns(layer)
        known = recognition.patterns_for(self.quantizer) if is_recorded else []
        return record.run([*known, *patterns], own, *self.args, **self.kwargs)

    # Weights.

    def read(self, weight: Weight) -> tf.Tensor:
        """Returns the weight on its grid, with its gradient rounded on the way back."""
        read = self.reading(weight)
        if weight.format is not None:
            # In a loop's body, ops take what stands there for a value from outside.
            values = read.value, _internals.in_present_graph(read.value)
            self._read |= {id(x): (x, read) for x in values}
        return read.value

    def has_read(self, x: Any) -> bool:
        """Whether `x` is a rounded weight, or what one has read as in this call."""
        return x.format is not None if isinstance(x, Weight) else id(x) in self._read

    def read_behind(self, x: Any) -> Read:
        """Returns the read of something that this call `has_read`."""
        return self.reading(x) if isinstance(x, Weight) else self._read[id(x)][1]

    def reading(self, weight: Weight) -> Read:
        """Reads a weight, unless this call or one around it holds it."""
        if self.mode is not None:
            return Read(weight, self.mode.weights(weight))
        if weight.format is None:
            return Read(weight, weight.plain_value())
        key, outermost = id(weight), [*self._around, self][0]
        for call in (self, *self._around):
            if key in call._held:
                weight.mark_read()
                return call._held[key]
        gradients = weight.owner.precision.gradients
        how = gradients and gradients.for_weight_gradient(), next_seed(weight.owner), weight.layout
        if not isinstance(weight, IntegerWeight):
            return Read(weight, straight_through(weight.stored(), weight.format, *how))
        if self.in_control_flow() and weight.owner is not outermost.quantizer:
            weight.mark_read()
            _, value, parts = outermost._decoding(weight)
            return Read(weight, straight_through(value, None, *how), parts)
        source, parts = weight.operands()
        decoded = weight.format.decode(*parts)
        if (link := derivatives.link(source)) is source:
            value = straight_through(derivatives.with_gradient_to(decoded, source), None, *how)
        else:  # Nothing reads the floats for the gradient's sake, so a graph may drop them.
            link = straight_through(backend.after_reading(parts, link), None, *how)
            value = derivatives.with_gradient_to(decoded, link)
        return Read(weight, value, parts)

    def _decoding(self, weight: IntegerWeight) -> Read:
        """Decodes an inner layer's integer weight in the graph in which this call has begun.

        A gradient cannot leave a `tf.cond` or `tf.while_loop` for an integer variable.
        """
        if id(weight) not in self._decoded:
            with self._body.as_default():
                source, parts = weight.operands()
                value = derivatives.with_gradient_to(weight.format.decode(*parts), source)
            self._decoded[id(weight)] = Read(weight, value, parts)
        return self._decoded[id(weight)]

    def hold(self, weights: Iterable[Weight]) -> None:
        """Reads weights once for this call, so that each one's summed gradient is rounded once."""
        self._held.update({id(w): self.reading(w) for w in weights if not self.holds(w)})

    def holds(self, weight: Weight) -> bool:
        return any(id(weight) in call._held for call in (self, *self._around))

    def forget(self, weight: Weight) -> None:
        self._held.pop(id(weight), None)
        self._decoded.pop(id(weight), None)
        super().forget(weight)

    def in_control_flow(self) -> bool:
        """Whether a `tf.cond` or `tf.while_loop` has begun since the outermost call did."""
        outermost = [*self._around, self][0]
        return self.graph is not None and outermost._body is not tf.compat.v1.get_default_graph()

    # Activations and their gradients.

    def input_mask(self, x: Any) -> tf.Tensor | None:
        """Returns the padding mask that this layer's input `x` comes with."""
        layer, given = self.layer, getattr(self.outer, "masks", {})
        if id(layer) in given:
            return given[id(layer)]
        return _internals.mask_of(x) if layer.supports_masking else None

    def activation(
        self, x: Any, mask: tf.Tensor | None = None, layout: Layout | None = None
    ) -> Any:
        """Rounds `x` to the activation format. Anything but a float tensor comes back as it is.

        Masked positions get an exponent of their own, so that padding cannot coarsen the data.
        """
        if isinstance(x, tf.SparseTensor | tf.RaggedTensor):
            return x.with_values(self.activation(x.values))
        format = self.precision.activations
        if format is None or not is_float(x):
            return x
        keep = broadcast_mask(mask, x)
        data = x if keep is None else tf.where(keep, x, tf.zeros_like(x))
        self.watch_activation(data, layout)
        y = self._rounded(data, format, layout)
        if keep is not None:
            padding = tf.where(keep, tf.zeros_like(x), x)
            y = tf.where(keep, y, self._rounded(padding, format, layout))
        return _internals.with_mask(y, _internals.mask_of(x))

    def gradient(self, y: Any, layout: Layout | None = None) -> Any:
        """Returns `y` itself, and rounds the gradient that arrives at it."""
        if isinstance(y, tf.SparseTensor | tf.RaggedTensor):
            return y.with_values(self.gradient(y.values))
        format = self.precision.gradients
        if format is None or self.mode is not None or not is_float(y):
            return y
        seed, layout = next_seed(self.quantizer), layout or self._layout(y, True)
        rounded = straight_through(y, None, format, seed, layout)
        return _internals.with_mask(self.watch_gradient(rounded, layout), _internals.mask_of(y))

    def output_gradients(self, outputs: Any) -> Any:
        """Applies `gradient` once to each output, unless the layer's activation already has."""
        done = {id(y): y for y in self.activated}

        def one(y: Any) -> Any:
            if id(y) not in done:
                logits = _internals.logits_of(y)
                if logits is not None:  # Keras's losses skip `y` and start from the logits.
                    _internals.set_logits(y, self.gradient(logits))
                done[id(y)] = self.gradient(y) if logits is None else y
            return done[id(y)]

        return keras.tree.map_structure(one, outputs)

    def watch_activation(self, x: tf.Tensor, layout: Layout | None = None) -> None:
        """Shows an input to the monitor, if that is measuring."""
        if self.quantizer.probe is not None and self.mode is None:
            self.quantizer.probe.activation(x, layout or self._layout(x))

    def watch_gradient(self, y: tf.Tensor, layout: Layout | None = None) -> tf.Tensor:
        """Returns `y`, and shows its gradient to the monitor, if that is measuring."""
        probe = self.quantizer.probe
        return y if probe is None else probe.gradient(y, layout or self._layout(y, True))

    def _rounded(self, x: tf.Tensor, format: Format, layout: Layout | None) -> tf.Tensor:
        layout = layout or self._layout(x)
        if self.mode is not None:
            return on_grid(x, format, None, layout, None if tf.executing_eagerly() else for_export)
        return straight_through(x, format, None, next_seed(self.quantizer), layout)

    def _layout(self, x: tf.Tensor, output: bool = False) -> Layout | None:
        return layouts.of_activation(self.layer, x.shape.rank, output=output)


def broadcast_mask(mask: Any, x: tf.Tensor) -> tf.Tensor | None:
    """Shapes a mask over the leading axes of `x` to broadcast against it. `None` if it misfits."""
    if not isinstance(mask, tf.Tensor) or mask.shape.rank > x.shape.rank:
        return None
    if not mask.shape.is_compatible_with(x.shape[: mask.shape.rank]):
        return None
    # An attention mask over free lengths would seem to fit the channels.
    if mask.shape.rank == x.shape.rank > 0 and mask.shape[-1] != x.shape[-1]:
        return None
    return tf.cast(mask, tf.bool)[(..., *[None] * (x.shape.rank - mask.shape.rank))]
