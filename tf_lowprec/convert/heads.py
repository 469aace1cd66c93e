"""Finds the products that make a traced model's outputs, and those that feed normalization."""

import dataclasses
import re
from collections.abc import Iterator

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.inspection import kinds, layouts, normalization, tree
from tf_lowprec.measure import trace
from tf_lowprec.measure.trace import LayerCall, Trace

Layers = tuple[keras.Layer, ...]
_PRODUCT = re.compile("MatMul|Einsum")


@dataclasses.dataclass(frozen=True)
class Head:
    """A product that feeds an output.

    Attributes:
        layers: The layer that computes it or owns its weight, then the others that round its
            operands or its gradient.
        sigmoid: Whether a sigmoid lies between it and the output.
        tied: Whether its weight is a table, or another layer's kernel.
    """

    layers: Layers
    classes: int
    sigmoid: bool = False
    tied: bool = False


@dataclasses.dataclass(frozen=True)
class _Path:
    """What lies between a tensor and the output."""

    softmax: bool = False
    sigmoid: bool = False
    layers: Layers = ()


def heads(traced: Trace) -> list[Head]:
    """Walks back from the outputs, past everything without weights, to the first products."""
    flow = _Flow(traced)
    found: list[Head] = []
    stack = [(y, _Path()) for y in traced.outputs]
    final, seen = {id(y) for y in traced.outputs}, set()
    while stack:
        tensor, path = stack.pop()
        if (key := (id(tensor), path.softmax, path.sigmoid)) in seen:
            continue
        seen.add(key)
        maker = flow.makers.get(id(tensor))
        around = [x for x in flow.returners(tensor) if maker is None or x is not maker.layer]
        path = dataclasses.replace(
            path,
            sigmoid=path.sigmoid or tensor.op.type == "Sigmoid",
            layers=(*around, *path.layers),
        )
        own = () if maker is None else (maker.layer,)
        if tied := flow.tied_products(tensor, maker):
            found += [Head((*own, *x, *path.layers), n, path.sigmoid, tied=True) for x, n in tied]
        elif maker is None:
            softmax = path.softmax or tensor.op.type in ("Softmax", "LogSoftmax")
            behind = dataclasses.replace(path, softmax=softmax)
            stack += [(x, behind) for x in trace.floats(list(tensor.op.inputs))]
        elif kinds.is_dense_like(maker.layer):
            classes = getattr(maker.layer, "filters", None) or maker.outputs[0].shape[-1]
            found.append(Head((*own, *path.layers), classes or 0, path.sigmoid))
        elif not kinds.is_cell(maker.layer):
            # Look past a normalization of logits, but not one that ends a feature extractor.
            direct = id(tensor) in final and all(map(flow.is_weighted, maker.inputs))
            if path.softmax or direct:
                behind = dataclasses.replace(path, layers=(*own, *path.layers))
                stack += [(x, behind) for x in maker.inputs]
    return found


def feeders(traced: Trace) -> list[keras.Layer]:
    """Finds the layers that round the gradient which a normalization passes back.

    That covers batch, group and instance normalization, as far back as the first product.
    """
    flow = _Flow(traced)
    stack = [x for c in traced.calls if normalization.is_over_positions(c.layer) for x in c.inputs]
    found: list[keras.Layer] = []
    seen = set()
    while stack:
        tensor = stack.pop()
        if id(tensor) in seen:
            continue
        seen.add(id(tensor))
        found += flow.returners(tensor)
        maker = flow.makers.get(id(tensor))
        if maker is None:
            stack += trace.floats(list(tensor.op.inputs))
            continue
        found.append(maker.layer)
        if not (kinds.is_dense_like(maker.layer) or kinds.is_cell(maker.layer)):
            stack += maker.inputs
    return found


class _Flow:
    """Where a trace's tensors come from.

    Attributes:
        makers: By a tensor's id, the innermost call of a layer with weights that made it.
    """

    def __init__(self, traced: Trace) -> None:
        self.makers: dict[int, LayerCall] = {}
        self._returners: dict[int, list[keras.Layer]] = {}
        for record in traced.calls:
            self._file(record)
        # This maps the id of each matrix's handle to the layers that own the matrix.
        self._owners: dict[int, list[keras.Layer]] = {}
        for layer in tree.layers_in(traced.model):
            matrices = filter(layouts.is_matrix, _internals.own_weights(layer))
            for handle in (h for weight in matrices for h in _internals.handles(weight)):
                self._owners.setdefault(id(handle), []).append(layer)
        self._captured: dict[int, tf.Tensor] = {}
        self._from_inputs = {id(x) for x in traced.inputs}
        for graph in [y.graph for y in traced.outputs[:1]]:
            self._captured = _internals.captured(graph)
            for op in graph.get_operations():  # Each op comes after those that feed it.
                if any(id(x) in self._from_inputs for x in _value_inputs(op)):
                    self._from_inputs.update(map(id, op.outputs))

    def _file(self, record: LayerCall) -> None:
        has_weights = bool(_internals.own_weights(record.layer))
        inner = [c for c in record.inner_calls if _internals.own_weights(c.layer) and c.outputs]
        for y in record.outputs:
            if has_weights:
                self._returners.setdefault(id(y), []).append(record.layer)
            if not inner:
                if has_weights:
                    self.makers.setdefault(id(y), record)
            elif inner[-1].outputs[0].graph is not y.graph or kinds.is_loop(record.layer):
                self.makers.setdefault(id(y), inner[-1])  # The graph does not lead into a loop.

    def returners(self, tensor: tf.Tensor) -> list[keras.Layer]:
        """Lists the layers with weights that return `tensor`. Each rounds its gradient."""
        return self._returners.get(id(tensor), [])

    def is_weighted(self, tensor: tf.Tensor) -> bool:
        return id(tensor) in self.makers or bool(self.tied_products(tensor, None))

    def tied_products(self, tensor: tf.Tensor, maker: LayerCall | None) -> list[tuple[Layers, int]]:
        """Finds the products with another layer's weight that make `tensor`.

        It looks at the op that made `tensor`, or at the last products inside its `maker`. For each
        it returns the layers that own the weight, and the number of classes. A product with a
        Dense-like maker's own kernel is not tied.
        """
        found, stack, seen = [], [tensor], {id(x) for x in maker.inputs} if maker else set()
        while stack:
            y = stack.pop()
            if id(y) in seen:
                continue
            seen.add(id(y))
            if not _PRODUCT.search(y.op.type):
                stack += trace.floats(list(y.op.inputs)) if maker else []
                continue
            for operand in (x for x in y.op.inputs if id(x) not in self._from_inputs):
                owners = tuple(self._owners_behind(operand))
                if maker and kinds.is_dense_like(maker.layer):
                    owners = tuple(x for x in owners if x is not maker.layer)
                if owners and id(y) in self._from_inputs:
                    sizes = [n for n in operand.shape if n]
                    found.append((owners, y.shape[-1] if y.shape[-1] in sizes else max(sizes)))
        return found

    def _owners_behind(self, tensor: tf.Tensor) -> Iterator[keras.Layer]:
        stack, seen = [tensor], set()
        while stack:
            x = stack.pop()
            if id(x) not in seen:
                seen.add(id(x))
                stack += _value_inputs(x.op)
                yield from self._owners.get(id(self._captured.get(id(x))), [])


def _value_inputs(op: tf.Operation) -> list[tf.Tensor]:
    return [] if op.type in ("Shape", "ShapeN", "Size", "Rank") else list(op.inputs)
