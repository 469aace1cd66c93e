"""Merges LoRA's adapters into their kernels, so that an export has one product for each layer."""

import collections
import contextlib
import dataclasses

import keras
import tensorflow as tf

from tf_lowprec import _internals, _scopes
from tf_lowprec.export.weights import Entry, entry_of
from tf_lowprec.inspection import tree
from tf_lowprec.layers import lora
from tf_lowprec.weights.variables import Weight, weight_of


@dataclasses.dataclass(frozen=True, eq=False)
class Adapted:
    """A layer with adapters. Its `weights` are the kernel or table, and then the two adapters."""

    layer: keras.Layer
    weights: list[Weight]

    @property
    def kernel(self) -> Weight:
        return self.weights[0]

    def merged(self, kernel: tf.Tensor, a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
        change = tf.matmul(tf.reshape(a, [-1, b.shape[0]]), b * lora.scale_of(self.layer))
        return kernel + tf.reshape(change, kernel.shape)


def adapted_in(model: keras.Model) -> list[Adapted]:
    """Lists the layers whose adapters can be merged: Keras's own, with a kernel to themselves."""
    layers = tree.layers_in(model)
    owners = collections.Counter(
        id(weight_of(w)) for x in layers for w in _internals.own_weights(x)
    )
    found = []
    for layer in filter(lora.merges_as_keras, layers):
        weights = lora.kernel_and_adapters(layer)
        is_claimed = len(weights) == 3 and all(isinstance(w, Weight) for w in weights)
        if is_claimed and owners[id(weights[0])] == 1:
            found.append(Adapted(layer, weights))
    return found


def switched_off(adapted: list[Adapted]) -> contextlib.AbstractContextManager[object]:
    """Makes the layers compute with their kernels alone, for a trace that gives merged ones."""
    return _scopes.changed([each.layer for each in adapted], "lora_enabled", False)


def merged_on_grid(weights: list[Entry], adapted: list[Adapted]) -> list[Entry]:
    """Returns `weights` without the adapters, whose kernels are merged and rounded anew."""
    by_id = {id(entry.variable): entry for entry in weights}
    for each in adapted:
        parts = [weight.on_grid() for weight in each.weights]
        values = lora.rounded(each.kernel, parts[0], each.merged(*parts))
        by_id[id(each.kernel)] = entry_of(by_id[id(each.kernel)].name, each.kernel, values)
    merged = {id(weight) for each in adapted for weight in each.weights[1:]}
    return [entry for key, entry in by_id.items() if key not in merged]
