"""Measures what rounding does to a model's outputs: in all, and layer by layer.

Let `d` be the change that rounding makes in a layer's result, on the float model's own input to
that layer. Let `g` be the gradient, at that result, of a random projection of the model's outputs.
Then `sum(g * d)` is, to first order, the same projection of the change in the outputs, and its mean
square is that change's squared norm. So one forward and one backward pass measure every layer.
"""

import collections
import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from operator import itemgetter
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec import _internals, progress
from tf_lowprec.formats.base import Format
from tf_lowprec.inspection import layouts, tree
from tf_lowprec.inspection.tracing import is_float
from tf_lowprec.layers import hooks, rules
from tf_lowprec.layers.quantizer import quantizers_in
from tf_lowprec.rounding import on_grid
from tf_lowprec.weights.weight_scope import Mode, Scope

# Each sample under each projection gives one draw. This many estimate a share to about an eighth.
_DRAWS, _MOST_PROJECTIONS = 32, 8
# An output with this many channels may be logits, of which only the differences matter.
_LEAST_CLASSES = 8
# A pass takes about so many input values at once. An id counts as the vector that it becomes.
_MOST_VALUES, _ID_WIDTH = 2**18, 2048
ROUNDED = Mode(lambda weight: weight.on_grid(), rounds_activations=True)


class Effects(NamedTuple):
    """What `by_layer` has found, by each layer's id.

    Attributes:
        changes: The relative L2 error that the layer's rounding alone gives the outputs.
        work: About how many multiply-adds the layer has done.
    """

    changes: dict[int, float]
    work: dict[int, float]


def with_weights(floats: dict[int, Any]) -> Mode:
    """Makes the mode in which nothing is rounded, and weights read as these, by the weight's id."""
    return Mode(lambda weight: tf.cast(floats[id(weight)], tf.float32), rounds_activations=False)


def rounding_only(layers: Iterable[keras.Layer], format: Format | None, exact: Mode) -> Mode:
    """Makes the mode in which only these layers' weights are rounded, to the given format."""
    chosen = set(map(id, layers))

    def read(weight: Any) -> tf.Tensor:
        own = format if id(weight.owner.layer) in chosen else None
        return on_grid(exact.weights(weight), own, layout=weight.layout)

    return Mode(read, rounds_activations=False)


def total(model: keras.Model, batches: list[Any], exact: Mode, rounded: Mode, name: str) -> float:
    """Returns the relative L2 error of a converted model's outputs in one mode against another.

    The model does not change. `name` is that of the argument which the batches came from.
    """
    error = _Error(name)
    for batch in progress.counted(batches, "measuring the outputs"):
        error.add(*(_outputs(model, mode, batch, name) for mode in (exact, rounded)))
    return error.relative()


def error_of(outputs: Any, model: keras.Model, batch: Any, exact: Mode) -> float:
    """Does what `total` does, for `outputs` that the model has given on this batch.

    Outputs that are all zero, or not finite, have nothing to be measured against. Their error is 0.
    """
    error = _Error("x")
    error.add(_outputs(model, exact, batch, "x"), list(map(_centred, _floats(outputs))))
    return error.relative() if 0 < error.size < math.inf else 0


@contextlib.contextmanager
def on_batch_statistics(model: keras.Model) -> Iterator[bool]:
    """Makes batch normalization act as in training, and says whether that changes anything.

    Calling the model with `training=True` would also turn on dropout, and its noise.
    """
    norms = _batch_norms(model)
    with hooks.around_calls(norms, lambda _, own, x, **kw: own(x, **kw | {"training": True})):
        yield any(layer.trainable for layer in norms)


def by_layer(
    model: keras.Model, batches: list[Any], exact: Mode, rounded: Mode, name: str
) -> Effects:
    """Estimates the `total` that each layer with weights would give alone.

    A layer that is not called, or only inside a `tf.function`, has no entry.
    """
    rounding = [q.layer for q in quantizers_in(model) if rules.rounds(q)]
    layers = list(filter(_internals.own_weights, rounding))
    samples = sum(len(keras.tree.flatten(batch)[0]) for batch in batches)
    projections = min(math.ceil(_DRAWS / max(samples, 1)), _MOST_PROJECTIONS)
    rng, error = np.random.default_rng(0), _Error(name)
    squares: dict[int, float] = collections.defaultdict(float)
    work: dict[int, float] = collections.defaultdict(float)
    parts = [part for whole in batches for part in _in_parts(model, whole)]
    for batch in progress.counted(parts, "measuring each layer"):
        found, recorder = _outputs(model, rounded, batch, name), _Recorder(rounded, work)
        with hooks.around_calls(layers, recorder.call), recorder.tape:
            outputs = _outputs(model, exact, batch, name)
        error.add(outputs, found)
        for _ in range(projections):
            signs = [
                tf.cast(rng.integers(2, size=y.shape, dtype="int8") * 2 - 1, y.dtype)
                for y in outputs
            ]
            for key, square in recorder.squares(outputs, signs):
                squares[key] += square / projections
        recorder.forget()
    # The first order overshoots where a change is large, as when batch normalization magnifies it.
    # So the layers' changes are scaled down to add up to no more than the real one.
    scale = min(error.relative() ** 2 / (sum(squares.values()) or 1), 1 / error.size)
    return Effects({key: math.sqrt(square * scale) for key, square in squares.items()}, work)


def _batch_norms(model: keras.Model) -> list[keras.Layer]:
    return [x for x in tree.layers_in(model) if isinstance(x, keras.layers.BatchNormalization)]


def _in_parts(model: keras.Model, batch: Any) -> list[Any]:
    """Cuts a batch of large samples into parts, because a tape keeps every float that it sees."""
    leaves = keras.tree.flatten(batch)
    is_fixed = any(x.shape[0] for x in getattr(model, "inputs", None) or ())
    if is_fixed or not all(isinstance(x, tf.Tensor | np.ndarray) and x.ndim for x in leaves):
        return [batch]
    values = max(
        math.prod(x.shape[1:]) * (_ID_WIDTH if "int" in str(x.dtype) and x.ndim == 2 else 1)
        for x in leaves
    )
    # Batch statistics need two samples and gain from more, so their parts are twice as large.
    count, least = len(leaves[0]), 2 if _batch_norms(model) else 1
    size = least * max(_MOST_VALUES // max(values, 1), 1)
    parts = min(math.ceil(count / size), count // least)
    ends = np.linspace(0, count, max(parts, 1) + 1).astype(int).tolist()
    return [keras.tree.map_structure(itemgetter(slice(*own)), batch) for own in pairwise(ends)]


@dataclasses.dataclass
class _Error:
    """Adds up the squares of the outputs and of their errors, over the batches of `name`."""

    name: str
    size: float = 0.0
    error: float = 0.0

    def add(self, exact: list[tf.Tensor], rounded: list[tf.Tensor]) -> None:
        self.size += sum(map(_square, exact))
        self.error += sum(map(_square, map(tf.subtract, rounded, exact)))

    def relative(self) -> float:
        if not 0 < self.size < math.inf:
            raise ValueError(
                f"The model's outputs on `{self.name}` must be floats that are finite, and not all "
                f"zero."
            )
        return math.sqrt(self.error / self.size)


def _outputs(model: keras.Model, mode: Mode, batch: Any, name: str) -> list[tf.Tensor]:
    """Runs the model without changing it, and returns the outputs as they are compared."""
    try:
        with keras.StatelessScope(), Scope(mode):
            return list(map(_centred, _floats(model(batch, training=False))))
    except (ValueError, TypeError, tf.errors.InvalidArgumentError) as error:
        raise ValueError(f"The model does not run on `{name}`. {error}") from error


def _square(x: tf.Tensor) -> float:
    values = np.ravel(x)
    return float(np.einsum("i,i", values, values, dtype=float))


def _floats(results: Any) -> list[tf.Tensor]:
    """Lists each float tensor among `results` once, with logits in place of probabilities."""
    tensors = {id(y): y for y in keras.tree.flatten(results) if is_float(y)}.values()
    return [y if (logits := _internals.logits_of(y)) is None else logits for y in tensors]


def _centred(y: tf.Tensor) -> tf.Tensor:
    is_wide = y.shape.rank > 1 and y.shape[-1] >= _LEAST_CLASSES
    return y - tf.reduce_mean(y, -1, keepdims=True) if is_wide else y


def _work(layer: keras.Layer, y: tf.Tensor, args: Any) -> float:
    """Counts the multiply-adds behind `y`: for each value, one channel of the largest weight."""
    if not _floats(args):  # A lookup multiplies nothing.
        return 0
    weight = max(_internals.own_weights(layer), key=lambda weight: math.prod(weight.shape))
    channels = layouts.of_weight(layer, weight).channels
    return math.prod([*y.shape, *(n for i, n in enumerate(weight.shape) if i not in channels)])


class _Recorder:
    """Notes each layer's float results during one pass, and how rounding would change them."""

    def __init__(self, rounded: Mode, work: dict[int, float]) -> None:
        self._rounded, self._work = rounded, work
        self.tape = tf.GradientTape(persistent=True, watch_accessed_variables=False)
        self._noted: list[tuple[int, tf.Tensor, tf.Tensor]] = []
        self._is_rounding = False

    def call(self, layer: keras.Layer, own: Callable[..., Any], /, *args: Any, **kw: Any) -> Any:
        """Stands in for a layer's `call`, and returns its float result."""
        if self._is_rounding or not tf.executing_eagerly():
            return own(*args, **kw)
        result = own(*args, **kw)
        self._is_rounding = True  # The layers inside this one have been noted already.
        with self.tape.stop_recording(), keras.StatelessScope(), Scope(self._rounded):
            changes = map(tf.subtract, _floats(own(*args, **kw)), results := _floats(result))
            self._noted += [(id(layer), *pair) for pair in zip(results, changes, strict=True)]
        self._is_rounding = False
        self._work[id(layer)] += sum(_work(layer, y, args) for y in results[:1])
        self.tape.watch(results)
        return result

    def forget(self) -> None:
        """Frees the pass's tensors now. The tape is in a cycle, which would keep them for long."""
        del self.tape, self._noted

    def squares(self, outputs: list[tf.Tensor], signs: list[tf.Tensor]) -> list[tuple[int, float]]:
        """Projects the outputs on `signs`. Returns each layer's id with its squared change there.

        Each sample is a draw of its own. The calls of a layer, such as a cell's steps, add up.
        """
        gradients = self.tape.gradient(outputs, [y for _, y, _ in self._noted], signs)
        sums: dict[Any, Any] = collections.defaultdict(float)
        for (key, y, change), g in zip(self._noted, gradients, strict=True):
            if g is not None:
                terms = tf.convert_to_tensor(g) * change
                sums[key, *y.shape[:1]] += tf.reduce_sum(terms, list(range(1, y.shape.rank)))
        return [(key, _square(total)) for (key, *_), total in sums.items()]
