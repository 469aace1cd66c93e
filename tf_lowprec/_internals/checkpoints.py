"""`tf.train.Checkpoint`, SavedModel and `.keras` files."""

from typing import Any

import keras
import tensorflow as tf
from keras.src.backend.common import global_state
from tensorflow.core.protobuf.saved_model_pb2 import SavedModel as SavedModel
from tensorflow.python.training.saving.saveable_object import SaveSpec

_Trackable: Any = tf.__internal__.tracking.Trackable
_PythonState: Any = tf.train.experimental.PythonState


class DTypeName(str):
    """Keras takes a variable's dtype for a string, and a tape takes it for a `tf.DType`."""

    def __getattr__(self, name: str) -> Any:
        return getattr(tf.as_dtype(str(self)), name)


class StoragelessVariable(keras.Variable, _PythonState):
    """A Keras variable that checkpoints the variables it is computed from, and no value.

    Where a checkpoint does hold a value for it, that is assigned.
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
            self.assign(value)

    def _copy_trackable_to_cpu(self, object_map: Any) -> None:
        object_map[self] = self

    def _write_object_proto(self, proto: Any, options: Any) -> None:
        proto.user_object.identifier = self._object_identifier
        proto.user_object.version.producer = proto.user_object.version.min_consumer = 1

    def replace_storage(self, **sources: keras.Variable) -> None:
        self._value = None
        for name, source in sources.items():
            self._track_trackable(source, name)


tf.Variable.register(StoragelessVariable)  # A tape watches nothing else.


class RestoresAnyDtype(keras.Variable):
    """A variable that passes what a checkpoint holds for it to `restore`, whatever the dtype.

    A restore first asks the variable what to read, then tells it the checkpoint's path, and reads
    after that.
    """

    _spec: Any = None

    def restore(self, value: tf.Tensor) -> None:
        raise NotImplementedError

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


class CheckpointNode(_Trackable):
    """Saves its `children`. It restores those, and the `extras` that a checkpoint may have."""

    def __init__(self, children: dict[str, Any], extras: dict[str, Any]) -> None:
        self._children, self._extras = children, extras

    def _trackable_children(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return dict(self._children)

    def _lookup_dependency(self, name: str, *args: Any) -> Any:
        return {**self._extras, **self._children}.get(name)


def is_loading_model() -> bool:
    """Whether Keras is rebuilding a model from a `.keras` file's config."""
    return global_state.get_global_attribute("shared_objects/id_to_obj_map") is not None
