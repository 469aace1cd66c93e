"""Finds the layers whose rounding spoils a model's outputs, from a few example inputs.

Let `d` be the change that rounding makes in a layer's result, on the float model's own input to
that layer. Let `g` be the gradient, at that result, of a random projection of the model's outputs.
Then `sum(g * d)` is, to first order, the same projection of the change in the outputs, and its mean
square is that change's squared norm. So one forward and one backward pass measure every layer.
"""

import collections
import math
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.convert.copier import Copier
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.precision import Precision
from tf_lowprec.inspection import tree
from tf_lowprec.inspection.tracing import is_float
from tf_lowprec.layers import hooks, rules
from tf_lowprec.layers.quantizer import quantizers_in
from tf_lowprec.weights.weight_scope import Mode, Scope

# A layer is widened if its rounding alone changes the outputs by more than this share.
LIMIT = 0.04
BATCH_SIZE = 8
_WIDE_BITS = 16
# Each sample under each projection gives one draw. This many estimate a share to about an eighth.
_DRAWS, _MOST_PROJECTIONS = 32, 8
# An output with this many channels may be logits, of which only the differences matter.
_LEAST_CLASSES = 8
_ROUNDED = Mode(lambda weight: weight.on_grid(), rounds_activations=True)


def widened(precision: Precision) -> Precision:
    """Gives fixed-point weights and activations 16 bits, unless they have more already."""
    weights, activations = (
        format.widened(_WIDE_BITS, _WIDE_BITS) if isinstance(format, DynamicFixedPoint) else format
        for format in precision.formats[:2]
    )
    return Precision(weights, activations, precision.gradients)


def find(model: keras.Model, copier: Copier, batches: list[Any]) -> dict[keras.Layer, float]:
    """Finds the layers whose rounding alone changes the outputs by more than `LIMIT`.

    A model with batch normalization is measured on moving and on batch statistics, since training
    uses the latter. The larger change counts.

    Args:
        model: The float model. It is not run.
        copier: Leads from the model's parts to those of a converted copy, which is used up.
        batches: The example inputs.

    Returns:
        Each such layer of `model`, with the relative L2 error that it gives the outputs.
    """
    trial, floats = copier(model), {id(copier(v)): v for v in model.variables}
    in_float = Mode(lambda weight: tf.cast(floats[id(weight)], tf.float32), False)
    found = _measure(trial, in_float, batches)
    norms = [x for x in tree.layers_in(trial) if isinstance(x, keras.layers.BatchNormalization)]
    if any(layer.trainable for layer in norms):
        # Calling the model with `training=True` would also turn on dropout, and its noise.
        with hooks.around_calls(
            norms, lambda _, own, x, **kwargs: own(x, **kwargs | {"training": True})
        ):
            found |= _measure(trial, in_float, batches)
    changes = {layer: found[id(copier(layer))] for layer in tree.layers_in(model)}
    return {layer: change for layer, change in changes.items() if change > LIMIT}


def _measure(trial: keras.Model, in_float: Mode, batches: list[Any]) -> Any:
    """Returns a `Counter` of the outputs' relative change, by the id of the layer behind it."""
    rounding = [q.layer for q in quantizers_in(trial) if rules.rounds(q)]
    layers = list(filter(_internals.own_weights, rounding))
    samples = sum(len(keras.tree.flatten(batch)[0]) for batch in batches)
    projections = min(math.ceil(_DRAWS / max(samples, 1)), _MOST_PROJECTIONS)
    rng, squares = np.random.default_rng(0), dict.fromkeys(map(id, layers), 0.0)
    size = error = 0.0
    for batch in batches:
        rounded, recorder = _outputs(trial, _ROUNDED, batch), _Recorder()
        with hooks.around_calls(layers, recorder.call), recorder.tape:
            outputs = _outputs(trial, in_float, batch)
        size += sum(map(_square, outputs))
        error += sum(map(_square, map(tf.subtract, rounded, outputs)))
        for _ in range(projections):
            signs = [tf.constant(rng.choice([-1, 1], y.shape), y.dtype) for y in outputs]
            for key, square in recorder.squares(outputs, signs):
                squares[key] += square / projections
    if not 0 < size < math.inf:
        raise ValueError(
            "The model's outputs on `example_inputs` must be floats that are finite, and not all "
            "zero."
        )
    # The first order overshoots where a change is large, as when batch normalization magnifies it.
    # So the layers' changes are scaled down to add up to no more than the real one.
    scale = min(error / (sum(squares.values()) or 1), 1) / size
    return collections.Counter({key: math.sqrt(square * scale) for key, square in squares.items()})


def _outputs(trial: keras.Model, mode: Mode, batch: Any) -> list[tf.Tensor]:
    """Runs the model without changing it, and returns the outputs as they are compared."""
    try:
        with keras.StatelessScope(), Scope(mode):
            return list(map(_centred, _floats(trial(batch, training=False))))
    except (ValueError, TypeError, tf.errors.InvalidArgumentError) as error:
        raise ValueError(f"The model does not run on `example_inputs`. {error}") from error


def _square(x: tf.Tensor) -> float:
    return float(np.sum(np.square(x, dtype=float)))


def _floats(results: Any) -> list[tf.Tensor]:
    """Lists each float tensor among `results` once, with logits in place of probabilities."""
    tensors = {id(y): y for y in keras.tree.flatten(results) if is_float(y)}.values()
    return [y if (logits := _internals.logits_of(y)) is None else logits for y in tensors]


def _centred(y: tf.Tensor) -> tf.Tensor:
    is_wide = y.shape.rank > 1 and y.shape[-1] >= _LEAST_CLASSES
    return y - tf.reduce_mean(y, -1, keepdims=True) if is_wide else y


class _Recorder:
    """Notes each layer's float results during one pass, and how rounding would change them."""

    def __init__(self) -> None:
        self.tape = tf.GradientTape(persistent=True, watch_accessed_variables=False)
        self._noted: list[tuple[int, tf.Tensor, tf.Tensor]] = []
        self._is_rounding = False

    def call(self, layer: keras.Layer, own: Callable[..., Any], /, *args: Any, **kw: Any) -> Any:
        """Stands in for a layer's `call`, and returns its float result."""
        if self._is_rounding or not tf.executing_eagerly():
            return own(*args, **kw)
        result = own(*args, **kw)
        self._is_rounding = True  # The layers inside this one have been noted already.
        with self.tape.stop_recording(), keras.StatelessScope(), Scope(_ROUNDED):
            changes = map(tf.subtract, _floats(own(*args, **kw)), results := _floats(result))
            self._noted += [(id(layer), *pair) for pair in zip(results, changes, strict=True)]
        self._is_rounding = False
        self.tape.watch(results)
        return result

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
