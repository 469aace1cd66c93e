"""Where a converted model departs from its float model."""

import collections
import dataclasses
import math
import os
from collections.abc import Callable, Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.inspection import kinds, tree
from tf_lowprec.inspection.batches import Batch, batches_of, preprocessed
from tf_lowprec.layers import hooks, route
from tf_lowprec.layers.quantizer import quantizer_of, quantizers_in
from tf_lowprec.layers.wrapper import QuantizeWrapper
from tf_lowprec.measure import effects, findings, progress
from tf_lowprec.measure.error import Error, NotFiniteError, unpadded
from tf_lowprec.reports import plot
from tf_lowprec.reports.table import render
from tf_lowprec.weights import weight_scope
from tf_lowprec.weights.variables import weight_of

_BATCH_SIZE = 32


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` returns. Errors are relative L2 errors.

    Attributes:
        rows: A dict for each layer, the one that adds the most first. `added` is the error of its
            output on the float model's inputs, `so far` is that in the converted model, and
            `place` counts the layers in the order that they finish.
        error: That of the model's outputs.
        cosine: The mean cosine between the output vectors of the two models.
        agreement: The share of output vectors whose largest value is in the same place.
    """

    rows: list[dict[str, Any]]
    error: float
    cosine: float | None
    agreement: float | None
    _findings: str = ""  # What `fit` would warn of.

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draws the rows with matplotlib, saves to `path` if given, and returns the figure."""
        figure = plot.errors(sorted(self.rows, key=lambda row: row["place"]), self._of_outputs())
        if path is not None:
            figure.savefig(path, dpi=110)
        return figure

    def _of_outputs(self) -> str:
        text = f"Outputs: error {self.error:.2%}"
        if self.cosine is None:
            return text
        return f"{text}, cosine {self.cosine:.4f}, same largest value in {self.agreement:.1%}"

    def __str__(self) -> str:
        shown = [row | {k: f"{row[k]:7.2%}" for k in ("added", "so far")} for row in self.rows]
        return f"{render(shown)}\n{self._of_outputs()}\n{self._findings}".rstrip()

    def __repr__(self) -> str:
        return f"<Comparison of {len(self.rows)} layers. {self._of_outputs()}>"


@dataclasses.dataclass
class _Pair:
    name: str
    plain: keras.Layer
    converted: keras.Layer
    added: Error = dataclasses.field(default_factory=Error)
    so_far: Error = dataclasses.field(default_factory=Error)
    outputs: collections.deque = dataclasses.field(default_factory=collections.deque)


def compare(
    float_model: keras.Model,
    converted: keras.Model,
    inputs: Any,
    *,
    print_fn: Callable[[str], Any] | None = print,
) -> Comparison:
    """Prints and returns the error that each layer adds, and how well the outputs agree.

    Both models run in inference, and neither changes. The text ends with what `fit` would warn of,
    as far as that needs no gradient.

    >>> model = keras.Sequential([keras.Input((4,)), keras.layers.Dense(3, name="head")])
    >>> x = np.random.default_rng(0).normal(size=(32, 4))
    >>> result = lp.compare(model, lp.quantize_model(model), x, print_fn=None)
    >>> result.rows[0]["layer"], result.error < 0.05
    ('head', True)

    Args:
        float_model: The model before conversion. After training, pass `dequantize_model(converted)`
            to see what the rounding of activations alone does.
        converted: The result of `quantize_model`.
        inputs: Samples as `model.predict` takes them. Arrays run in batches of 32.
        print_fn: Takes the text. `None` prints nothing.
    """
    if not all(isinstance(model, keras.Model) for model in (float_model, converted)):
        raise ValueError("`float_model` and `converted` must be Keras models.")
    if quantizers_in(float_model) or not quantizers_in(converted):
        raise ValueError("`compare` takes the float model first, and then the converted one.")
    pairs = list({id(pair.plain): pair for pair in _pairs("", float_model, converted)}.values())
    finished: dict[int, _Pair] = {}
    outputs, cosines, matches = Error(), [], []

    def remember(pair: _Pair, own: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        y = own(*args, **kwargs)
        if tf.executing_eagerly():
            pair.outputs.append(unpadded(y))
        return y

    def measure(pair: _Pair, own: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        y = own(*args, **kwargs)
        if tf.executing_eagerly() and pair.outputs:
            wanted = unpadded(y)
            pair.so_far.add(wanted, pair.outputs.popleft())
            with keras.StatelessScope(), weight_scope.Scope():
                pair.added.add(wanted, unpadded(pair.converted.call(*args, **kwargs)))
            finished.setdefault(id(pair), pair)
        return y

    batches = [preprocessed(converted, x) for x in batches_of(inputs, "inputs", _BATCH_SIZE)]
    with progress.shown("Comparing"):
        for batch in progress.counted(batches, "running both models"):
            got = _run(converted, batch, {pair.converted: pair for pair in pairs}, remember)
            wanted = _run(float_model, batch, {pair.plain: pair for pair in pairs}, measure)
            for a, b, counted in zip(got, wanted, outputs.add(wanted, got), strict=True):
                if a.ndim > 1 and a.shape[-1] > 1:
                    a, b, counted = (np.asarray(x, float)[b.any(-1)] for x in (a, b, counted))
                    matches.extend(a.argmax(-1) == b.argmax(-1))
                    a = np.where(counted == b, a, 0)  # Masked values are left out.
                    norms = np.linalg.norm(a, axis=-1) * np.linalg.norm(counted, axis=-1)
                    cosines.extend((a * counted).sum(-1) / np.maximum(norms, 1e-300))
            for pair in pairs:
                pair.outputs.clear()
    rows = [_row(place, pair) for place, pair in enumerate(finished.values(), 1)]
    rows.sort(key=lambda row: -math.inf if math.isnan(row["added"]) else -row["added"])
    means = [float(np.mean(values)) if values else None for values in (cosines, matches)]
    try:
        found = findings.in_inference(converted, batches[0], _float_weights(float_model, converted))
        text = findings.report(converted, found)
    except NotFiniteError as error:
        text = str(error)
    result = Comparison(rows, outputs.relative(), means[0], means[1], text)
    if print_fn is not None:
        print_fn(str(result))
        if missed := [pair.name for pair in pairs if id(pair) not in finished]:
            print_fn(f"Not called, or only inside a tf.function: {', '.join(missed)}")
    return result


def _pairs(name: str, plain: keras.Layer, converted: keras.Layer) -> Iterator[_Pair]:
    """Pairs each layer that computes with its converted one. A loop over time is one layer."""
    converted = converted.layer if isinstance(converted, QuantizeWrapper) else converted
    inside = tree.children(plain), tree.children(converted)
    shapes = [[tuple(w.shape) for w in _internals.own_weights(x)] for x in (plain, converted)]
    if shapes[0] != shapes[1] or len(inside[0]) != len(inside[1]):
        raise ValueError(
            f"The two models differ in {name or plain.name!r}. `converted` must be made from "
            f"`float_model`."
        )
    if kinds.computes(plain) or kinds.is_loop(plain) or route.rounds(quantizer_of(converted)):
        yield _Pair(name or plain.name, plain, converted)
    if not kinds.is_loop(plain):
        for (_, a), (_, b) in zip(*inside, strict=True):
            yield from _pairs(f"{name}/{a.name}".lstrip("/"), a, b)


def _float_weights(float_model: keras.Model, converted: keras.Model) -> weight_scope.Mode:
    """Makes the mode in which the converted model computes as the float one does."""
    inner = [x for x in tree.layers_in(converted) if not isinstance(x, QuantizeWrapper)]
    floats: dict[int, keras.Variable] = {}
    for pair in zip(tree.layers_in(float_model), inner, strict=True):
        for listed in (_internals.own_weights, _internals.own_state):
            floats |= {
                id(weight_of(new)): old for old, new in zip(*map(listed, pair), strict=False)
            }
    return effects.with_weights(floats)


def _run(
    model: keras.Model, batch: Batch, pairs: dict[keras.Layer, _Pair], watch: Callable[..., Any]
) -> list[np.ndarray]:
    """Runs the model, with `watch(pair, own_call, ...)` in place of these layers' calls."""
    watched = hooks.around_calls(pairs, lambda x, /, *args, **kw: watch(pairs[x], *args, **kw))
    with watched, keras.StatelessScope():
        return unpadded(model(batch, training=False))


def _row(place: int, pair: _Pair) -> dict[str, Any]:
    quantizer = quantizer_of(pair.converted)
    return {
        "layer": pair.name,
        "type": type(pair.plain).__name__,
        "place": place,
        "added": pair.added.relative(),
        "so far": pair.so_far.relative(),
        "precision": str(quantizer.precision)
        if quantizer and (route.rounds(quantizer) or kinds.is_loop(pair.plain))
        else "float32",
    }
