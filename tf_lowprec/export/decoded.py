"""Weights that are saved as integers and decoded once, when the checkpoint is restored.

They are no `tf.Variable`s: a checkpoint holds a variable in its own dtype, and under a strategy
only TensorFlow's own code can fill its copies. They are resources, as a lookup table is. A function
captures those as it does variables, so XLA, other devices and a second export can all reach them.
"""

import re
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from tf_lowprec.export.adapters import Adapted
from tf_lowprec.export.weights import Entry
from tf_lowprec.formats import blocks
from tf_lowprec.formats.bits import power_of_two

# A buffer adds about 2 kB to the graph, so weights with fewer values share one.
_OWN_BUFFER = 2**18
# A split copies nothing if each of its parts has a multiple of this many floats.
_ALIGNMENT = 16
# Each request copies the other weights out of their shared buffer, so only tiny ones may share it.
_MOST_COPIED = 2**11
_SHARED, _FINE = "exponents", "channel_exponents"
Tensors = dict[str, tf.Tensor]


class Buffer(tf.saved_model.experimental.TrackableResource):
    """A tensor in memory that no checkpoint holds.

    It has no destroyer, because a signature may outlive the object that it was loaded with. A
    `Lease` frees a loaded one, and a session, and so TF-Serving, frees it when it closes.
    """

    def __init__(self, dtype: tf.DType, shape: Sequence[int]) -> None:
        super().__init__()
        self._dtype, self._shape, self._name = dtype, tuple(shape), uuid.uuid4().hex[:12]
        self._handle = self.resource_handle  # It has to be made outside any trace.

    def _create_resource(self) -> tf.Tensor:
        # LiteRT's converter looks for the op under the name of its resource.
        return tf.raw_ops.VarHandleOp(
            dtype=self._dtype, shape=self._shape, shared_name=self._name, name=self._name
        )

    def is_filled(self) -> tf.Tensor:
        return tf.raw_ops.VarIsInitializedOp(resource=self._handle)

    def read(self) -> tf.Tensor:
        return tf.raw_ops.ReadVariableOp(resource=self._handle, dtype=self._dtype, name="r")

    def write(self, value: tf.Tensor) -> None:
        tf.raw_ops.AssignVariableOp(resource=self._handle, value=value, name="a")

    def free(self) -> None:
        tf.raw_ops.DestroyResourceOp(resource=self._handle)


class DecodedWeights(Buffer):
    """Mantissas that a checkpoint holds, and float buffers that restoring it fills from them.

    It is itself the buffer of the exponents, because Keras's export keeps only a layer's resources.
    The kernel of each of `adapted` is decoded with its adapters merged into it.
    """

    def __init__(self, weights: list[Entry], adapted: list[Adapted]) -> None:
        super().__init__(tf.int32, [len(weights)])
        self._adapted = adapted
        # TensorFlow escapes dots and slashes in such a name for a session, but not for the file.
        self._groups = {
            re.sub(r"[./]", "_", f"{i}_{name}"): group
            for i, (name, group) in enumerate(_grouped(weights, _stored_name).items())
        }
        self._entries = [entry for group in self._groups.values() for entry in group]
        self._stored: dict[str, Buffer] = {_SHARED: self}
        self.write(tf.constant([0 if e.is_fine else int(e.exponent or 0) for e in self._entries]))
        for name, group in self._groups.items():
            self._store(name, tf.concat([tf.reshape(e.values, [-1]) for e in group], 0))
        if fine := [np.ravel(e.exponent) for e in self._entries if e.is_fine]:
            self._store(_FINE, tf.constant(np.concatenate(fine).astype("int8")))
        self._floats = [
            (Buffer(tf.float32, _shape_of(group)), group)
            for group in _grouped(weights, _float_name).values()
        ]
        for i, buffer in enumerate(self._buffers()[1:]):
            self._track_trackable(buffer, f"buffer_{i}")
        # TensorFlow saves these two with the model, and calls them for its checkpoint.
        save = tf.function(self._save, autograph=False).get_concrete_function()
        restore = tf.function(self._restore, autograph=False)
        self._serialize_to_tensors = save
        self._restore_from_tensors = restore.get_concrete_function(save.structured_outputs)

    def __enter__(self) -> "DecodedWeights":
        return self

    def __exit__(self, *_: object) -> None:
        self.free_all()

    def free_all(self) -> None:
        for buffer in self._buffers():
            buffer.free()

    def values(self) -> dict[int, tf.Tensor]:
        """Reads the float weights, and returns them by the id of the model's variable."""
        found = {}
        for buffer, group in self._floats:
            whole = buffer.read()
            parts = tf.split(whole, [e.size for e in group]) if group[1:] else [whole]
            for entry, part in zip(group, parts, strict=True):
                found[id(entry.variable)] = _reshaped(part, entry.values.shape)
        return found

    def _buffers(self) -> list[Buffer]:
        return [*self._stored.values(), *(buffer for buffer, _ in self._floats)]

    def _store(self, name: str, values: tf.Tensor) -> None:
        self._stored[name] = Buffer(values.dtype, values.shape)
        self._stored[name].write(values)

    def _save(self) -> Tensors:
        """Reads what is stored. A loader asks before anything is, to learn the names and dtypes."""
        return tf.cond(
            self.is_filled(),
            lambda: {name: buffer.read() for name, buffer in self._stored.items()},
            lambda: {name: tf.zeros([0], buffer._dtype) for name, buffer in self._stored.items()},
        )

    def _restore(self, stored: Tensors) -> None:
        for name, buffer in self._stored.items():
            buffer.write(stored[name])
        values = self._decoded(stored)
        for each in self._adapted:
            parts = (_reshaped(values[id(weight)], weight.shape) for weight in each.weights)
            values[id(each.kernel)] = each.merged(*parts)
        for buffer, group in self._floats:
            parts = (values[id(entry.variable)] for entry in group)
            if len(group) == 1:
                buffer.write(_reshaped(next(parts), group[0].values.shape))
            else:
                flat = [_reshaped(x, [e.size]) for x, e in zip(parts, group, strict=True)]
                buffer.write(tf.concat(flat, 0))

    def _decoded(self, stored: Tensors) -> dict[int, tf.Tensor]:
        """Decodes each weight, flat or in its own shape. They go by the id of their variables."""
        steps = tf.split(power_of_two(stored[_SHARED]), list(map(len, self._groups.values())))
        parts = []
        for (name, group), step in zip(self._groups.items(), steps, strict=True):
            sizes = [entry.size for entry in group]
            if len(group) > 1:  # `tf.repeat` does this with a far larger graph.
                ends = np.cumsum(sizes, dtype=np.int32)
                step = tf.gather(step, tf.searchsorted(ends, tf.range(ends[-1]), "right"))
            parts += tf.split(group[0].numbers(stored[name]) * step, sizes)
        found, fine = {}, iter(self._fine_steps(stored))
        for entry, value in zip(self._entries, parts, strict=True):
            if entry.is_fine:
                value = _reshaped(value, entry.values.shape)
                value *= blocks.fitted(_reshaped(next(fine), np.shape(entry.exponent)), value)
            found[id(entry.variable)] = value
        return found

    def _fine_steps(self, stored: Tensors) -> list[tf.Tensor]:
        """Computes the steps of the weights that have one for each channel, row or block."""
        sizes = [np.size(e.exponent) for e in self._entries if e.is_fine]
        return tf.split(power_of_two(tf.cast(stored[_FINE], tf.int32)), sizes) if sizes else []


def _grouped(weights: list[Entry], name_of: Callable[[Entry], str]) -> dict[str, list[Entry]]:
    groups: dict[str, list[Entry]] = {}
    for entry in weights:
        groups.setdefault(name_of(entry), []).append(entry)
    return groups


def _stored_name(entry: Entry) -> str:
    """Names the tensor of the checkpoint that holds a weight."""
    if entry.size >= _OWN_BUFFER:
        return entry.name
    if entry.table is None:
        return f"small_{entry.values.dtype.name}"
    return f"small_{entry.variable.format.element}_codes"


def _float_name(entry: Entry) -> str:
    """Names the buffer that holds a weight once it is decoded."""
    if entry.size % _ALIGNMENT:
        return "copied" if entry.size <= _MOST_COPIED else entry.name
    return "aligned" if entry.size < _OWN_BUFFER else entry.name


def _shape_of(group: list[Entry]) -> Sequence[int]:
    return [sum(entry.size for entry in group)] if group[1:] else group[0].values.shape


def _reshaped(x: tf.Tensor, shape: Any) -> tf.Tensor:
    return x if x.shape == shape else tf.reshape(x, shape, name="s")
