"""Measures what rounding does to a model's outputs: in all, and layer by layer.

Let `d` be the change that rounding makes in a layer's result, on the float model's own input to
that layer. Let `g` be the gradient, at that result, of a random projection of the model's outputs.
Then `sum(g * d)` is, to first order, the same projection of the change in the outputs, and its mean
square is that change's squared norm. So one forward and one backward pass measure every layer.
"""

import collections
import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend.rounding import on_grid
from tf_lowprec.formats.base import Format
from tf_lowprec.inspection import kinds, layouts, tree
from tf_lowprec.inspection.batches import Batch
from tf_lowprec.inspection.tracing import is_float
from tf_lowprec.layers import hooks, lora, route
from tf_lowprec.layers.quantizer import LayerQuantizer, quantizer_of
from tf_lowprec.layers.wrapper import display_name
from tf_lowprec.measure import portions, progress
from tf_lowprec.measure.error import NotFiniteError, OutputError, floats_in, sampled, square
from tf_lowprec.products import forms
from tf_lowprec.weights import weight_scope
from tf_lowprec.weights.variables import rows_of
from tf_lowprec.weights.weight_scope import Mode, Scope

# Each sample under each projection gives one draw. This many estimate a share to about an eighth.
_DRAWS, _MOST_PROJECTIONS = 32, 8
ROUNDED = None  # Without a mode, a model runs as it does in training, on its integer kernels.
UNROUNDED = Mode(
    lambda weight: weight.unrounded(),
    rounds_activations=False,
    rows=lambda weight, ids: weight.unrounded_rows(ids),
)


class Effects(NamedTuple):
    """What `by_layer` has found, by each layer's id.

    Attributes:
        changes: The relative L2 error that the layer's rounding alone gives the outputs.
        work: About how many multiply-adds the layer has done.
    """

    changes: dict[int, float]
    work: dict[int, float]


def rounding_layers(model: keras.Model) -> Iterator[tuple[str, LayerQuantizer]]:
    """Yields the name and the quantizer of each layer that rounds anything."""
    for ancestors, layer in tree.walk(model):
        if (quantizer := quantizer_of(layer)) is not None and route.rounds(quantizer):
            yield display_name(ancestors, layer), quantizer


def with_weights(floats: dict[int, Any]) -> Mode:
    """Makes the mode in which nothing is rounded, and weights read as these, by the weight's id."""

    def read(weight: Any) -> tf.Tensor:
        return tf.cast(floats[id(weight)], tf.float32)

    return Mode(read, rounds_activations=False, rows=lambda weight, ids: rows_of(read(weight), ids))


def rounding_only(layers: Iterable[keras.Layer], format: Format | None, exact: Mode) -> Mode:
    """Makes the mode in which only these layers' weights are rounded, to the given format."""
    chosen = set(map(id, layers))

    def read(weight: Any) -> tf.Tensor:
        own = format if id(weight.owner.layer) in chosen else None
        return on_grid(exact.weights(weight), own, layout=weight.layout)

    return Mode(read, rounds_activations=False)


def outputs_of(model: keras.Model, mode: Mode | None, x: Batch) -> list[tf.Tensor]:
    """Runs the model without changing it, and returns its `sampled` outputs."""
    with keras.StatelessScope(), Scope(mode):
        return sampled(model(x, training=False))


def total(model: keras.Model, batches: list[Batch], exact: Mode, rounded: Mode | None) -> float:
    """Returns the error of a converted model's outputs in one mode against another."""
    error = OutputError()
    for x in progress.counted(portions.parts(model, batches), "measuring the outputs"):
        with naming_the_cause(model, x, exact):
            error.add(*(outputs_of(model, mode, x) for mode in (exact, rounded)))
    return error.relative()


@contextlib.contextmanager
def naming_the_cause(model: keras.Model, x: Batch, exact: Mode) -> Iterator[None]:
    """Gives a `NotFiniteError` its message, with the first layer that makes more such values."""
    try:
        yield
    except NotFiniteError:
        named = {quantizer.layer: name for name, quantizer in rounding_layers(model)}
        counts: list[tuple[keras.Layer, int]] = []

        def count(layer: keras.Layer, own: Callable[..., Any], /, *args: Any, **kw: Any) -> Any:
            result = own(*args, **kw)
            if tf.executing_eagerly():
                counts.append((layer, sum(np.sum(~np.isfinite(y)) for y in floats_in(result))))
            return result

        with hooks.around_calls(named, count):
            outputs_of(model, exact, x)
            before, counts = counts, []
            outputs_of(model, ROUNDED, x)
        pairs = zip(before, counts, strict=False)
        first = next((named[layer] for (_, old), (layer, new) in pairs if new > old), None)
        cause = "a layer's rounded result reaches an op that cannot take it, such as a logarithm"
        raise NotFiniteError(
            f"Rounding turns finite outputs of {model.name!r} into NaN or infinity"
            f"{f', first in {first!r}' if first else f': {cause}'}. Leave that layer in float32 "
            f"with `overrides={{name: None}}`."
        ) from None


@contextlib.contextmanager
def on_batch_statistics(model: keras.Model) -> Iterator[bool]:
    """Makes batch normalization act as in training, and says whether that changes anything.

    Calling the model with `training=True` would also turn on dropout, and its noise.
    """
    norms = portions.batch_norms(model)
    with hooks.around_calls(norms, lambda _, own, x, **kw: own(x, **kw | {"training": True})):
        yield any(layer.trainable for layer in norms)


def by_layer(
    model: keras.Model, batches: list[Batch], exact: Mode, rounded: Mode | None, enough: float = 0
) -> Effects:
    """Estimates the `total` that each layer with weights would give alone.

    A layer that is not called, or only inside a `tf.function`, has no entry. Samples that are too
    large for a tape share the total out by the errors of the layers' own results. While the total
    is below `enough`, the estimate is rough, and much quicker.
    """
    layers = [q.layer for _, q in rounding_layers(model) if _internals.own_weights(q.layer)]
    samples = sum(map(portions.count_of, batches))
    most = min(math.ceil(_DRAWS / max(samples, 1)), _MOST_PROJECTIONS)
    rng, error = np.random.default_rng(0), OutputError()
    squares: dict[int, float] = collections.defaultdict(float)
    work: dict[int, float] = collections.defaultdict(float)
    for x in progress.counted(portions.parts(model, batches), "measuring each layer"):
        found = outputs_of(model, rounded, x)
        recorder = _Recorder(rounded, work, portions.allows_tape(model, x))
        with naming_the_cause(model, x, exact), recorder.tape:
            with hooks.around_calls(layers, recorder.call):
                outputs = outputs_of(model, exact, x)
            outputs = error.add(outputs, found)
        for key, share in recorder.own_errors:
            squares[key] += share * sum(map(square, outputs))
        projections = 1 if error.error < enough**2 * error.size else most
        for _ in range(projections if recorder.has_tape else 0):
            signs = [
                tf.cast(rng.integers(2, size=y.shape, dtype="int8") * 2 - 1, y.dtype)
                for y in outputs
            ]
            for key, value in recorder.squares(outputs, signs):
                squares[key] += value / projections
        recorder.forget()
    squares = {key: value for key, value in squares.items() if math.isfinite(value)}
    # The first order overshoots where a change is large, as when batch normalization magnifies it.
    # So the layers' changes are scaled down to add up to no more than the real one.
    scale = min(error.relative() ** 2 / (sum(squares.values()) or 1), 1 / error.size)
    return Effects({key: math.sqrt(value * scale) for key, value in squares.items()}, work)


def _work(layer: keras.Layer, y: tf.Tensor, args: Any) -> float:
    """Counts the multiply-adds behind `y`: for each value, one channel of the largest weight."""
    if not floats_in(args):  # A lookup multiplies nothing.
        return 0
    if any(map(_internals.own_weights, tree.layers_in(layer)[1:])):
        return 0  # Its change includes its sublayers', so it must not be set against its own work.
    weight = max(_internals.own_weights(layer), key=lambda weight: math.prod(weight.shape))
    channels = layouts.of_weight(layer, weight).channels
    return math.prod([*y.shape, *(n for i, n in enumerate(weight.shape) if i not in channels)])


def _input_gradient(
    layer: keras.Layer, run: Callable[..., tf.Tensor], x: tf.Tensor
) -> Callable[[tf.Tensor], list[tf.Tensor]] | None:
    """Makes a better way back through a layer than the tape's, if there is one.

    The tape would compute a dense kernel's gradient too, and keep a kernel with adapters merged.
    """
    mode = getattr(weight_scope.active(), "mode", None)

    def by_the_kernel(dy: tf.Tensor) -> list[tf.Tensor]:
        with keras.StatelessScope(), Scope(mode):
            w = tf.convert_to_tensor(layer.kernel)
        form = forms.of_layer(layer, x, w.shape, ())
        dx = tf.matmul(form.y.merge(tf.convert_to_tensor(dy)), form.w.merge(w), transpose_b=True)
        return [form.x.unmerge(dx)]

    def by_a_second_run(dy: tf.Tensor) -> list[tf.Tensor]:
        with _internals.inner_tape(x) as tape, keras.StatelessScope(), Scope(mode):
            y = run(x)
        return [tape.gradient(y, x, dy)]

    if kinds.is_stock(layer, kinds.DENSE) and not hooks.is_patched(layer, kinds.ARITHMETIC):
        is_linear = layer.activation in (None, keras.activations.linear)
        if is_linear and forms.kind_of(layer) == "matrix":
            return by_the_kernel
    return by_a_second_run if lora.is_enabled(layer) else None


class _Recorder:
    """Notes during one pass how rounding would change each layer's float results.

    Attributes:
        own_errors: Without a tape, the squared relative error of each result, by the layer's id.
    """

    def __init__(self, rounded: Mode | None, work: dict[int, float], has_tape: bool) -> None:
        self._rounded, self._work, self.has_tape = rounded, work, has_tape
        self.tape = tf.GradientTape(persistent=True, watch_accessed_variables=False)
        self.own_errors: list[tuple[int, float]] = []
        self._token, self._is_rounding = tf.zeros(()), False
        self._sums: dict[Any, Any] = collections.defaultdict(float)

    def call(self, layer: keras.Layer, own: Callable[..., Any], /, *args: Any, **kw: Any) -> Any:
        """Stands in for a layer's `call`, and returns its float result."""
        if self._is_rounding or not tf.executing_eagerly():
            return own(*args, **kw)
        run = functools.partial(own, **kw)
        is_single = len(args) == 1 and is_float(args[0]) and self.has_tape
        gradient = _input_gradient(layer, run, args[0]) if is_single else None
        result = run(*args) if gradient is None else self._with_gradient(run, args[0], gradient)
        self._is_rounding = True  # The layers inside this one have been noted already.
        with (
            self.tape.stop_recording(),
            keras.StatelessScope(),
            Scope(self._rounded, is_outermost=True),
        ):
            rounded = own(*args, **kw)
        self._is_rounding = False
        self._work[id(layer)] += sum(_work(layer, y, args) for y in floats_in(result)[:1])
        return keras.tree.map_structure(functools.partial(self._copy, layer, {}), result, rounded)

    def _with_gradient(
        self, run: Callable[..., tf.Tensor], x: tf.Tensor, gradient: Callable[..., list[tf.Tensor]]
    ) -> tf.Tensor:
        with self.tape.stop_recording():
            y = run(x)
        if _internals.logits_of(y) is not None:
            return run(x)
        (copy,) = _internals.with_other_gradient([y], [x], gradient)
        return _internals.with_mask(copy, _internals.mask_of(y))

    def _copy(self, layer: keras.Layer, done: dict[int, Any], y: Any, rounded: Any) -> Any:
        """Returns what takes the place of a result, with its mask and its logits."""
        if is_float(y) and id(y) not in done:
            done[id(y)] = _internals.with_mask(
                self._noted(layer, y, rounded), _internals.mask_of(y)
            )
            if (logits := _internals.logits_of(y)) is not None:
                logits = self._copy(layer, done, logits, _internals.logits_of(rounded))
                _internals.set_logits(done[id(y)], logits)
        return done.get(id(y), y)

    def _noted(self, layer: keras.Layer, y: tf.Tensor, rounded: tf.Tensor) -> tf.Tensor:
        """Returns `y`, and multiplies the gradient that arrives at it by its change.

        So no gradient has to wait for the others. The change needs only a few bits.
        """
        with self.tape.stop_recording():
            # Where the exact result is masked or missing, nothing has changed.
            change = tf.where(tf.math.is_finite(y), rounded - y, tf.zeros((), y.dtype))
            if not self.has_tape:
                self.own_errors.append((id(layer), square(change) / (square(y) or 1)))
                return y
            change = tf.cast(change, tf.bfloat16)
        key, axes, sums = (id(layer), *y.shape[:1]), list(range(1, y.shape.rank)), self._sums

        def project(g: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            g = tf.convert_to_tensor(g)
            sums[key] += tf.reduce_sum(g * tf.cast(change, g.dtype), axes)
            return g, tf.zeros(())

        self.tape.watch(self._token)
        return _internals.custom_gradient(lambda y, _: (tf.identity(y), project))(y, self._token)

    def forget(self) -> None:
        """Frees the pass's tensors now. The tape is in a cycle, which would keep them for long."""
        del self.tape

    def squares(self, outputs: list[tf.Tensor], signs: list[tf.Tensor]) -> list[tuple[int, float]]:
        """Projects the outputs on `signs`. Returns each layer's id with its squared change there.

        Each sample is a draw of its own. The calls of a layer, such as a cell's steps, add up.
        """
        self._sums.clear()
        self.tape.gradient(outputs, self._token, signs)
        return [(key, square(total)) for (key, *_), total in self._sums.items()]
