"""`tf.train.Checkpoint`, SavedModel and `.keras` files."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras.src.saving import saving_lib
from tensorflow.core.protobuf.saved_model_pb2 import SavedModel as SavedModel
from tensorflow.python.trackable.data_structures import TrackableDataStructure
from tensorflow.python.training.saving.saveable_object import SaveSpec

from tf_lowprec._internals.variables import raw

_Trackable: Any = tf.__internal__.tracking.Trackable
_PythonState: Any = tf.train.experimental.PythonState


class DTypeName(str):
    """Keras takes a variable's dtype for a string, and a tape takes it for a `tf.DType`."""

    def __getattr__(self, name: str) -> Any:
        return getattr(tf.as_dtype(str(self)), name)


class StoragelessVariable(keras.Variable, _PythonState):
    """A Keras variable that checkpoints the variables it is computed from, and no value.

    Where a checkpoint does hold a value for it, that goes to `restore_floats`.
    """

    _export_to_saved_model_graph = _Trackable._export_to_saved_model_graph
    _serialize_to_tensors = _PythonState._serialize_to_tensors
    ref = tf.Variable.ref
    dtype = DTypeName("float32")
    _shared_name = keras.Variable.path

    def serialize(self) -> str:
        return ""

    def deserialize(self, value: Any) -> None:
        if not isinstance(value, bytes):
            self.restore_floats(value)

    def restore_floats(self, value: Any) -> None:
        raise NotImplementedError

    def begin_restore(self) -> None:
        """Is called before any of its children is looked up in a checkpoint."""

    def optional_children(self, for_saved_model: bool) -> dict[str, Any]:
        """Returns what is to be saved beside the sources, as things are now."""
        return {}

    def optional_child(self, name: str) -> Any:
        """Returns what takes such a child from a checkpoint that has it."""

    def _checkpoint_adapter(self, path: str) -> None:
        self.begin_restore()

    def _trackable_children(self, save_type: Any = "checkpoint", **kwargs: Any) -> dict[str, Any]:
        own = super()._trackable_children(save_type, **kwargs)
        return own | self.optional_children(save_type == "savedmodel")

    def _lookup_dependency(self, name: str, *args: Any) -> Any:
        return self.optional_child(name) or super()._lookup_dependency(name, *args)

    def _copy_trackable_to_cpu(self, object_map: Any) -> None:
        object_map[self] = self

    def _write_object_proto(self, proto: Any, options: Any) -> None:
        proto.user_object.identifier = self._object_identifier
        proto.user_object.version.producer = proto.user_object.version.min_consumer = 1

    def replace_storage(self, main: keras.Variable, **sources: keras.Variable) -> None:
        self._value, self._main_source = None, main
        for name, source in sources.items():
            self._track_trackable(source, name)


tf.Variable.register(StoragelessVariable)  # A tape watches nothing else.


class _RestoresAnyDtype(keras.Variable):
    """A variable that passes what a checkpoint holds for it to `restore`, whatever the dtype.

    A restore first asks the variable what to read, then tells it the checkpoint's path, and reads
    after that.
    """

    restore: Callable[[tf.Tensor], Any]
    _spec: Any = None

    def _serialize_to_tensors(self) -> dict[str, Any]:
        value = self._value
        self._spec = SaveSpec(lambda: tf.identity(value), "", "", value.dtype, value.device)
        return {"VARIABLE_VALUE": self._spec}

    def _checkpoint_adapter(self, path: str) -> None:
        spec, self._spec = self._spec, None
        if spec is not None:
            dtypes = tf.train.load_checkpoint(path).get_variable_to_dtype_map()
            spec.dtype = dtypes.get(spec.name, spec.dtype)

    def _restore_from_tensors(self, restored_tensors: Any) -> None:
        self.restore(restored_tensors["VARIABLE_VALUE"])


class _Source(_RestoresAnyDtype, TrackableDataStructure):
    """One that `assert_consumed` does not miss in a checkpoint, as it misses no empty container."""


def restore_through(
    variable: keras.Variable, restore: Callable[[tf.Tensor], Any], may_be_absent: bool = False
) -> None:
    """Makes a checkpoint's value for the variable go to `restore`, whatever its dtype and shape."""
    variable.__class__, variable.restore = _Source if may_be_absent else _RestoresAnyDtype, restore


class TensorsNode(TrackableDataStructure):
    """Saves its `tensors`, and passes those of a checkpoint to `restore`, whatever their shapes.

    Like a `_Source`, it may be absent from a checkpoint.
    """

    def __init__(self, restore: Callable[[dict[str, tf.Tensor]], None]) -> None:
        super().__init__()
        self.tensors: dict[str, tf.Tensor] = {}
        self._restore = restore

    def _serialize_to_tensors(self) -> dict[str, Any]:
        return {name: tf.convert_to_tensor(x) for name, x in self.tensors.items()}

    def _restore_from_tensors(self, restored_tensors: Any) -> None:
        self._restore(dict(restored_tensors))


# The methods in which a checkpoint asks an object for its children: all, and one by name.
CHILDREN, CHILD = "_trackable_children", "_lookup_dependency"


class CheckpointNode(_Trackable):
    """Saves its `children`. It restores those, and the `extras` that a checkpoint may have."""

    def __init__(self, children: dict[str, Any], extras: dict[str, Any]) -> None:
        self._children, self._extras = children, extras

    def _trackable_children(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return dict(self._children)

    def _lookup_dependency(self, name: str, *args: Any) -> Any:
        return {**self._extras, **self._children}.get(name)


# The method that a restore calls with the checkpoint's path, before it looks up any child.
BEGIN_RESTORE = "_checkpoint_adapter"


def reordered(items: Any, places: list[int]) -> CheckpointNode:
    """What restores a list from a checkpoint that has item `i` at `places[i]`."""
    children = items._trackable_children()
    found = {str(at): items._lookup_dependency(str(i), children) for i, at in enumerate(places)}
    return CheckpointNode({}, found)


def key_in(view: tf.train.CheckpointView, node: int) -> str:
    """The key under which a checkpoint holds the value of a variable's node."""
    return view._object_graph_proto.nodes[node].attributes[0].checkpoint_key


def limit_files_in_memory(may_copy: Callable[[Any], bool]) -> None:
    """Makes Keras save and load a model's `.keras` file through the disk, unless `may_copy` it.

    Left to itself it holds the whole file in memory, if the weights alone would fit there twice.
    """
    own = saving_lib.is_memory_sufficient
    saving_lib.is_memory_sufficient = lambda model: may_copy(model) and own(model)


class _Shared:
    """Gives `np.array` an array without the copy that it asks for."""

    def __init__(self, array: np.ndarray) -> None:
        self._array = array

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self._array


def write(store: Any, key: str, variable: keras.Variable) -> None:
    """Puts a variable's value into a store. A file's store is given the very bytes.

    Keras would copy them twice, though it writes them at once and keeps nothing.
    """
    value = tf.convert_to_tensor(raw(variable))
    is_file = type(store).__module__ == saving_lib.__name__
    is_plain = value.dtype.is_integer or value.dtype == tf.float32
    store[key] = _Shared(np.asarray(memoryview(value))) if is_file and is_plain else value.numpy()
