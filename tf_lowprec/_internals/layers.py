"""What a layer holds, and the call that is under way."""

import contextlib
from typing import Any

import keras
from keras.src.backend.common import global_state
from keras.src.utils import tracking

# Where TensorFlow keeps an object's place in checkpoints. A user's names may begin alike.
TRACKING = frozenset(
    f"_self_{name}"
    for name in ["setattr_tracking", "update_uid", "name_based_restores"]
    + ["saveable_object_factories", "unconditional_checkpoint_dependencies"]
    + ["unconditional_dependency_names", "unconditional_deferred_dependencies"]
)
_LISTINGS = frozenset(
    ["_layers", "_operations", "_operations_by_depth", "_compiled_trainable_state"]
)


class StandsForLayer:
    """For a wrapper. It adds nothing to the paths of variables, and what a checkpoint holds for a
    layer in its place goes to `self.layer`."""

    layer: keras.Layer

    def _open_name_scope(self) -> Any:
        return contextlib.nullcontext()

    def _lookup_dependency(self, name: str, *args: Any) -> Any:
        own = super()._lookup_dependency(name, *args)  # type: ignore[misc]
        if own is not None or "layer" not in vars(self):
            return own
        return self.layer._lookup_dependency(name, self.layer._trackable_children())


def own_weights(layer: keras.Layer) -> list[keras.Variable]:
    """The layer's own trainable weights, frozen ones included, without its sublayers'."""
    return list(layer._trainable_variables)


def own_state(layer: keras.Layer) -> list[keras.Variable]:
    """The layer's own weights that were created as not trainable."""
    return list(layer._non_trainable_variables)


def sublayers(layer: keras.Layer) -> list[keras.Layer]:
    """The layers directly inside `layer`."""
    return list(layer._layers)


def user_attributes(layer: keras.Layer) -> list[tuple[str, Any]]:
    """The layer's attributes, without those in which Keras and TensorFlow track its sublayers."""
    return [pair for pair in vars(layer).items() if pair[0] not in TRACKING | _LISTINGS]


def add_seed(layer: keras.Layer, name: str, seed: keras.Variable) -> None:
    """Adds a seed as Keras does that of dropout: among the layer's variables, but as no weight.

    The caller lists it for checkpoints. Keras would take it for a weight if TensorFlow tracked it.
    """
    generator = object.__new__(keras.random.SeedGenerator)
    generator.state = seed
    vars(layer).update({name: seed, f"{name}_generator": generator})
    layer._seed_generators.insert(0, generator)
    layer._handle_deferred_dependencies(name, seed)


def is_training() -> bool:
    """The `training` flag of the layer call that is under way."""
    context = global_state.get_global_attribute("current_call_ctx")
    return context is not None and context.get_value("training") is True


def outermost_layer() -> keras.Layer | None:
    """The outermost layer or model whose call is under way."""
    context = global_state.get_global_attribute("current_call_ctx")
    return context and context.entry_layer


def build_shape(layer: keras.Layer) -> Any:
    """The shape, or structure of shapes, of the first argument that the layer was built with."""
    return _plain_tree(next(iter((layer._build_shapes_dict or {}).values()), None))


def _plain_tree(value: Any) -> Any:
    value = plain_container(value)
    if isinstance(value, dict):
        return {key: _plain_tree(item) for key, item in value.items()}
    return type(value)(map(_plain_tree, value)) if isinstance(value, list | tuple) else value


def is_preprocessing(layer: keras.Layer) -> bool:
    return any(".layers.preprocessing." in cls.__module__ for cls in type(layer).__mro__)


def plain_container(value: Any) -> Any:
    """A container without the wrapping that Keras and TensorFlow add to track its contents."""
    value = getattr(value, "__wrapped__", value) if isinstance(value, dict | tuple) else value
    if isinstance(value, tracking.TrackedSet):
        return set(value)
    if isinstance(value, tracking.TrackedDict):
        return dict(value)
    return list(value) if isinstance(value, list) else value
