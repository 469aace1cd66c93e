"""Bytes for each kind of tensor in one training step."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, cast

import keras
import tensorflow as tf

from tf_lowprec import _internals, backend
from tf_lowprec.backend.updates import ACCUMULATOR
from tf_lowprec.formats.base import Format
from tf_lowprec.formats.layout import Layout
from tf_lowprec.formats.precision import FLOAT32
from tf_lowprec.inspection import kinds, layouts
from tf_lowprec.layers import route
from tf_lowprec.layers.fusion import fused, sizes
from tf_lowprec.layers.quantizer import LayerQuantizer, quantizer_of
from tf_lowprec.layers.rules import batch_norm
from tf_lowprec.measure import trace
from tf_lowprec.optimizers.base import LazyOptimizer
from tf_lowprec.optimizers.sgd import LazySGD
from tf_lowprec.optimizers.state import LazyState, lazy_state_in
from tf_lowprec.optimizers.wrapper import Lazy
from tf_lowprec.reports import peak
from tf_lowprec.reports.table import render
from tf_lowprec.weights.variables import weight_of

KINDS = ("weights", "activations", "gradients", "optimizer state", "accumulators")
COLUMNS = ("fp32", "int16", "ideal", "stored")


@dataclasses.dataclass(frozen=True, repr=False)
class MemoryReport:
    """What `memory_report` returns. Print it for a table.

    Attributes:
        bytes: `bytes[kind][column]`, with the kind `"total"` last. The columns are `fp32` and
            `int16` (everything at that width, no accumulators), `ideal` (every tensor packed at its
            format's width) and `stored` (the dtypes that this package uses).
        optimizer: The name of the optimizer whose state was counted.
        peak: The predicted peak of the whole process in `fit` on a CPU, in bytes, with the imports.
    """

    bytes: dict[str, dict[str, int]]
    optimizer: str
    peak: int

    def saving(self, column: str = "ideal", over: str = "int16") -> float:
        """Returns the share of memory that `column` saves over another."""
        return 1 - self.bytes["total"][column] / self.bytes["total"][over]

    def __repr__(self) -> str:
        table = render([{"bytes": kind, **row} for kind, row in self.bytes.items()])
        return (
            f"{table}\nOptimizer: {self.optimizer}. Ideal hardware saves "
            f"{self.saving(over='fp32'):.1%} over FP32 and {self.saving():.1%} over INT16.\n"
            f"In `fit` the whole process will peak at about {self.peak / 2**30:.1f} GiB."
        )


@dataclasses.dataclass(frozen=True)
class _Item:
    kind: str
    count: int
    format: Format | None
    stored_size: float = 4
    only_stored: bool = False
    # This counts the exponents of channels or rows. Ideally each is a byte, and as stored an int32.
    exponents: int = 0

    def bytes(self) -> dict[str, int]:
        count = 0 if self.only_stored else self.count
        plain = 0 if self.kind == "accumulators" else count
        ideal = math.ceil(count * (self.format.width if self.format else 32) / 8)
        stored = math.ceil(self.stored_size * self.count)
        stored += 4 * self.exponents if self.stored_size < 4 else 0
        cells = 4 * plain, 2 * plain, ideal + self.exponents, stored
        return dict(zip(COLUMNS, cells, strict=True))


def memory_report(model: keras.Model, batch_size: int, *, input_shape: Any = None) -> MemoryReport:
    """Counts the memory of a training step. An exponent that a whole tensor shares is left out.

    Activations are the inputs of the layers that compute. Gradients are those of the weights and of
    those layers' outputs.

    >>> model = keras.Sequential([keras.Input((4,)), keras.layers.Dense(3, name="head")])
    >>> report = lp.memory_report(lp.quantize_model(model, lp.Precision()), batch_size=32)
    >>> report.bytes["weights"]
    {'fp32': 60, 'int16': 30, 'ideal': 15, 'stored': 15}

    Args:
        model: A built model. Its optimizer decides the state; without one, `LazySGD` with momentum.
        batch_size: Samples per step.
        input_shape: The shape of one sample, for inputs with free dimensions, such as a text's
            length. All inputs get it.
    """
    if isinstance(batch_size, bool) or not isinstance(batch_size, int) or batch_size < 1:
        raise ValueError(
            f"`batch_size` must be a positive int. Received: batch_size={batch_size!r}"
        )
    optimizer = getattr(model, "optimizer", None)
    optimizer = lazy_state_in(optimizer) or getattr(optimizer, "inner_optimizer", optimizer)
    label = "LazySGD with momentum (assumed)" if optimizer is None else type(optimizer).__name__
    traced = trace.trace(model, batch_size, sample_shape=input_shape)
    items = [
        *_variables(model, optimizer or LazySGD(momentum=0.9)),
        *_tensors(traced, batch_size, backend.for_model(model)),
    ]
    table = {kind: dict.fromkeys(COLUMNS, 0) for kind in (*KINDS, "total")}
    for item in items:
        for column, size in item.bytes().items():
            table[item.kind][column] += size
            table["total"][column] += size
    held = sum(table[kind]["stored"] for kind in ("weights", "optimizer state", "accumulators"))
    is_clipped = bool(getattr(optimizer, "global_clipnorm", None))
    if is_clipped and isinstance(optimizer, LazyOptimizer):  # It holds sums, or else mantissas.
        is_clipped, is_summed = False, optimizer.gradient_accumulation_steps
        held += 0 if is_summed else sum(math.prod(w.shape) for w in model.trainable_weights)
    return MemoryReport(table, label, peak.predicted(model, traced.specs, held, is_clipped))


def _variables(model: keras.Model, optimizer: keras.optimizers.Optimizer) -> Iterator[_Item]:
    trainable = set(map(id, model.trainable_weights))
    float_slots = _float_slots(optimizer)
    for variable in model.weights:
        count, weight = math.prod(variable.shape), weight_of(variable)
        format = None if weight is None else weight.format
        item = functools.partial(_item, variable.shape, None if weight is None else weight.layout)
        yield item("weights", format, _internals.raw(variable).dtype.size)
        if id(variable) not in trainable:
            continue
        gradients = None if weight is None else format and weight.owner.precision.gradients
        yield item("gradients", gradients and gradients.for_weight_gradient())
        yield _Item("optimizer state", count * float_slots, None)
        if isinstance(optimizer, LazyOptimizer) and optimizer.gradient_accumulation_steps:
            size = tf.as_dtype(optimizer.sum_dtype(variable)).size
            yield _Item("optimizer state", count, None, size)
        if isinstance(optimizer, LazyState):
            slots: dict[str, Any] = optimizer._slot_formats(optimizer._format_of(variable))
            for name, format in slots.items():
                if name != ACCUMULATOR:
                    yield item("optimizer state", format, _size(format))
                elif optimizer._needs_accumulator(optimizer._format_of(variable)):
                    yield item("accumulators", format, _size(format))


def _item(
    shape: Any,
    layout: Layout | None,
    kind: str,
    format: Format | None,
    stored_size: float = 4,
    *,
    repeats: int = 1,
) -> _Item:
    exponents = format and format.exponent_shape(shape, layout)
    count = math.prod(exponents) * repeats if exponents else 0
    return _Item(kind, math.prod(shape) * repeats, format, stored_size, exponents=count)


def _float_slots(optimizer: keras.optimizers.Optimizer) -> int:
    """Counts the optimizer's float copies of each variable, apart from a lazy one's slots."""
    if isinstance(optimizer, LazyOptimizer):
        return bool(optimizer.use_ema)
    optimizer = optimizer.inner_optimizer if isinstance(optimizer, Lazy) else optimizer
    twin = type(optimizer).from_config(optimizer.get_config())
    twin.build([keras.Variable(tf.zeros((2, 3)))])
    return sum(tuple(v.shape) == (2, 3) for v in twin.variables)


def _tensors(traced: trace.Trace, batch_size: int, chosen: backend.Backend) -> Iterator[_Item]:
    repeats = _repeats(traced)
    counted: set[int] = set()

    def item(x: tf.Tensor, record: trace.LayerCall, kind: str, *details: Any) -> _Item:
        shape = [batch_size if d is None and i == 0 else d for i, d in enumerate(x.shape)]
        if None in shape or repeats.get(id(record), 1) is None:
            raise ValueError(f"{record.layer.name!r} has no fixed size. Pass `input_shape`.")
        layout = layouts.of_activation(record.layer, len(shape), output=kind == "gradients")
        return _item(shape, layout, kind, *details, repeats=repeats.get(id(record), 1))

    for record in (r for r in traced.calls if kinds.computes(r.layer)):
        layer, quantizer = record.layer, quantizer_of(record.layer)
        kernel = route.of(layer).kernel
        precision = quantizer.precision if quantizer and kernel else FLOAT32
        on_integers = kernel in ("matrix", "convolution", "depthwise", "other", "attention")
        inputs = [] if isinstance(layer, keras.layers.Embedding) else record.inputs
        results = {id(y): y for y in record.outputs}.values()
        if kinds.is_projected_attention(layer):  # Count the operands of its two products.
            inputs, results = [y for c in record.inner_calls[:-1] for y in c.outputs], {}.values()
        for x in inputs:
            if id(x) not in counted:
                counted.add(id(x))
                size = chosen.kept_bits(cast(Any, precision.activations)) / 8 if on_integers else 4
                if quantizer and batch_norm.is_fused(quantizer, x):
                    size = chosen.kept_bits("batch_norm") / 8
                elif quantizer and _is_fused_layer_norm(quantizer, x):
                    size = chosen.kept_bits("layer_norm") / 8
                yield item(x, record, "activations", precision.activations, size)
        activation = getattr(layer, "activation", None) or keras.activations.linear
        for y in results:
            yield item(y, record, "gradients", precision.gradients)
            if kernel and activation is not keras.activations.linear:
                # The activation keeps a tensor for its gradient, beside the next layer's input.
                known = (
                    None if kinds.is_cell(layer) else fused.activation_for(activation, y, precision)
                )
                kept = chosen.kept_bits(known) / 8 if known else 4
                flagged = item(y, record, "activations", None, kept)
                yield dataclasses.replace(flagged, only_stored=True)


def _is_fused_layer_norm(quantizer: LayerQuantizer, x: tf.Tensor) -> bool:
    """Knows Keras's own two classes. Any other normalization counts as keeping floats."""
    layer = quantizer.layer
    if type(layer) not in (keras.layers.LayerNormalization, keras.layers.RMSNormalization):
        return False
    is_last = keras.tree.flatten(layer.axis) in ([-1], [x.shape.rank - 1])
    return is_last and sizes.may_keep_bytes(quantizer.precision) and sizes.is_worth_it(x)


def _repeats(traced: trace.Trace) -> dict[int, Any]:
    """Counts how often each call in a loop over time runs. Keras's trial step counts as 0."""
    repeats = {}
    for record in traced.calls:
        if kinds.is_loop(record.layer):
            x = record.inputs[0]
            inner = {
                id(c): c.outputs[0].graph is not x.graph for c in record.inner_calls if c.outputs
            }
            if any(inner.values()):
                repeats.update({key: x.shape[1] if looped else 0 for key, looped in inner.items()})
    return repeats


def _size(format: Format | None) -> int:
    return 4 if format is None else format.dtype.size
