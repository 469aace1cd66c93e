"""Weights that are saved as integers and decoded once, when the model is loaded."""

import uuid

import numpy as np
import tensorflow as tf

from tf_lowprec.export.weights import Entry
from tf_lowprec.formats import blocks
from tf_lowprec.formats.bits import power_of_two

# A saved variable adds about 2 kB to the graph, so weights with fewer values share one.
_OWN_VARIABLE = 2**18
_FINE = "channel_exponents"


class DecodedWeights(tf.saved_model.experimental.TrackableResource):
    """Saved mantissas, and unsaved float variables that the model's init op fills from them.

    The float variables are never destroyed: a signature may outlive the object it was loaded with.
    A session, and so TF-Serving, frees them when it closes.
    """

    def __init__(self, weights: list[Entry]) -> None:
        super().__init__()
        self._groups: dict[str, list[Entry]] = {}
        for entry in weights:
            small = entry.values.shape.num_elements() < _OWN_VARIABLE
            kind = entry.values.dtype.name if entry.table is None else entry.variable.format.element
            name = f"small_{kind}{'' if entry.table is None else '_codes'}" if small else entry.name
            self._groups.setdefault(name, []).append(entry)
        self._entries = [entry for group in self._groups.values() for entry in group]
        self.stored = {name: _variable(group) for name, group in self._groups.items()}
        shared = [0 if e.is_fine else int(e.exponent or 0) for e in self._entries]
        self.exponents = tf.Variable(shared, trainable=False)
        if fine := [np.ravel(e.exponent) for e in self._entries if e.is_fine]:
            self.stored[_FINE] = tf.Variable(np.concatenate(fine).astype("int8"), trainable=False)
        self._prefix = uuid.uuid4().hex[:12]

    def _handles(self) -> list[tf.Tensor]:
        # Handles of one name reach the same buffer from every function of a loaded model.
        return [
            tf.raw_ops.VarHandleOp(
                dtype=tf.float32, shape=e.values.shape, shared_name=f"{self._prefix}{i}", name="h"
            )
            for i, e in enumerate(self._entries)
        ]

    def _create_resource(self) -> tf.Tensor:
        return tf.raw_ops.VarHandleOp(dtype=tf.float32, shape=(), shared_name=self._prefix)

    def _initialize(self) -> None:
        steps = tf.split(power_of_two(self.exponents), list(map(len, self._groups.values())))
        parts = []
        for (name, group), step in zip(self._groups.items(), steps, strict=True):
            values, table = tf.reshape(self.stored[name], [-1]), group[0].table
            if table is not None:
                values = tf.gather(table, tf.cast(values, tf.int32))
            values = tf.cast(values, tf.float32)
            sizes = [entry.values.shape.num_elements() for entry in group]
            if len(group) > 1:  # `tf.repeat` does this with a far larger graph.
                ends = np.cumsum(sizes, dtype=np.int32)
                step = tf.gather(step, tf.searchsorted(ends, tf.range(ends[-1]), "right"))
            parts += tf.split(values * step, sizes)
        fine = iter(self._fine_steps())
        for handle, entry, part in zip(self._handles(), self._entries, parts, strict=True):
            shape = entry.values.shape
            value = part if shape.rank == 1 else tf.reshape(part, shape, name="s")
            if entry.is_fine:
                steps = tf.reshape(next(fine), np.shape(entry.exponent), name="e")
                value *= blocks.fitted(steps, value)
            tf.raw_ops.AssignVariableOp(resource=handle, value=value, name="a")

    def _fine_steps(self) -> list[tf.Tensor]:
        """The steps of the weights that have one for each channel, row or block."""
        sizes = [np.size(e.exponent) for e in self._entries if e.is_fine]
        return tf.split(power_of_two(tf.cast(self.stored[_FINE], tf.int32)), sizes) if sizes else []

    def read(self) -> dict[int, tf.Tensor]:
        """The float weights, by the id of the model's variable."""
        return {
            id(entry.variable): tf.raw_ops.ReadVariableOp(
                resource=handle, dtype=tf.float32, name="r"
            )
            for entry, handle in zip(self._entries, self._handles(), strict=True)
        }


def _variable(group: list[Entry]) -> tf.Variable:
    flat = [np.ravel(entry.values) for entry in group]
    return tf.Variable(
        group[0].values if len(group) == 1 else np.concatenate(flat), trainable=False
    )
