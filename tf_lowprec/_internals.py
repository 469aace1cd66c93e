"""Every private Keras and TensorFlow name that the package uses.

Nothing else may touch one. `tests/test_internals.py` pins the behaviour of each.
"""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
import tensorflow as tf
from keras.src.backend.common import global_state
from keras.src.backend.common.variables import initialize_all_variables
from keras.src.backend.tensorflow.trainer import Trainer
from keras.src.models.functional import Functional, functional_like_constructor
from keras.src.utils import tracking
from tensorflow.python.training.saving.saveable_object import SaveSpec

if keras.backend.backend() != "tensorflow":
    raise ImportError(
        f"tf_lowprec needs Keras's TensorFlow backend, and the backend is "
        f"{keras.backend.backend()!r}. Set KERAS_BACKEND=tensorflow."
    )

_Trackable = tf.__internal__.tracking.Trackable

# Graphs.


def in_xla() -> bool:
    """Whether the ops being traced will be compiled by XLA."""
    return not tf.executing_eagerly() and tf.__internal__.get_enclosing_xla_context() is not None


def function_graph() -> tf.Graph | None:
    """The graph of the function being traced, looking past control flow. `None` when eager."""
    if tf.executing_eagerly():
        return None
    graph = tf.compat.v1.get_default_graph()
    while getattr(graph, "is_control_flow_graph", False):
        graph = graph.outer_graph
    return graph


@contextlib.contextmanager
def scratch_graph() -> Iterator[None]:
    """Traces into a graph that never runs, with Keras's state updates switched off."""
    with (
        keras.StatelessScope(),
        keras.SymbolicScope(),
        tf.__internal__.FuncGraph("scratch").as_default(),
    ):
        yield


def captured(graph: tf.Graph) -> dict[int, tf.Tensor]:
    """The outer tensors that a traced graph reads, by the id of what stands for each inside."""
    return {id(inner): outer for outer, inner in graph.captures}


# What Keras attaches to tensors.


def mask_of(x: Any) -> Any:
    return getattr(x, "_keras_mask", None)


def with_mask(x: Any, mask: Any) -> Any:
    if mask is not None:
        x._keras_mask = mask
    return x


def logits_of(x: Any) -> Any:
    """The input of the softmax or sigmoid that made `x`, where Keras's losses look for it."""
    return getattr(x, "_keras_logits", None)


def set_logits(x: tf.Tensor, logits: tf.Tensor) -> None:
    x._keras_logits = logits


# Variables.


def raw(variable: Any) -> tf.Variable:
    """The `tf.Variable` behind a Keras variable, whatever scope is open."""
    return variable._value if isinstance(variable, keras.Variable) else variable


def handles(variable: keras.Variable) -> list[tf.Tensor]:
    """The resource handles of a variable's copies."""
    return [copy.handle for copy in getattr(raw(variable), "values", [raw(variable)])]


@contextlib.contextmanager
def real_variables() -> Iterator[None]:
    """Lets code create and assign variables even while Keras traces a layer to build it."""
    scope = global_state.get_global_attribute("stateless_scope")
    global_state.set_global_attribute("stateless_scope", None)
    try:
        with tf.init_scope():
            initialize_all_variables()
            yield
    finally:
        global_state.set_global_attribute("stateless_scope", scope)


@contextlib.contextmanager
def creating(dtype: str) -> Iterator[None]:
    """A scope for making a variable whose initial value is the same on every worker.

    MultiWorkerMirroredStrategy broadcasts initial values, and cannot for narrow integers.
    """
    extended = tf.distribute.get_strategy().extended
    workers = getattr(extended, "_num_workers", 1)
    if workers == 1 or dtype not in ("int8", "int16"):
        yield
        return
    extended._num_workers = 1
    try:
        yield
    finally:
        extended._num_workers = workers


def variable_like(
    like: keras.Variable,
    value: Any,
    *,
    watched: bool,
    suffix: str = "",
    kind: type = keras.Variable,
) -> keras.Variable:
    """A variable that holds `value`, with the name, path and settings of `like`.

    Tapes follow a `watched` variable, even if it starts out frozen. One with a `suffix` is state
    that belongs to `like`, and is never trainable.
    """
    value = tf.convert_to_tensor(value)
    with creating(value.dtype.name):
        variable = kind(
            lambda shape, dtype: value,
            shape=tuple(value.shape),
            dtype=value.dtype.name,
            name=like.name + suffix,
            trainable=watched,
            autocast=like._autocast,
            aggregation=like.aggregation,
            synchronization=like.synchronization,
        )
    variable._path = like.path + suffix
    if not suffix:
        variable.trainable = like.trainable
    return variable


class StoragelessVariable(keras.Variable):
    """A Keras variable that checkpoints the variables it is computed from, and no value."""

    _export_to_saved_model_graph = _Trackable._export_to_saved_model_graph

    @property
    def _should_act_as_resource_variable(self) -> bool:
        raise AttributeError  # TensorFlow asks with `hasattr`.

    def _serialize_to_tensors(self) -> dict[str, tf.Tensor]:
        return {}

    def _restore_from_tensors(self, restored_tensors: Any) -> None:
        pass

    def _copy_trackable_to_cpu(self, object_map: Any) -> None:
        object_map[self] = self

    def _write_object_proto(self, proto: Any, options: Any) -> None:
        pass

    def replace_storage(self, **sources: keras.Variable) -> None:
        self._value = None
        for name, source in sources.items():
            self._track_trackable(source, name)


def applying_optimizer() -> keras.optimizers.Optimizer | None:
    """The optimizer whose stock `apply` is among the nearest callers, if any."""
    frame = inspect.currentframe()
    for _ in range(8):
        if frame is None:
            break
        if frame.f_code.co_name == "_overwrite_variables_directly_with_gradients":
            return frame.f_locals["self"]
        frame = frame.f_back
    return None


# Checkpoints.


class RestoresAnyDtype(keras.Variable):
    """A variable that reads what a `tf.train.Checkpoint` holds for it, whatever the dtype.

    A restore first asks the variable what to read, then tells it the checkpoint's path, and reads
    after that.
    """

    converted: Callable[[tf.Tensor], Any] = staticmethod(lambda value: value)
    _spec: Any = None

    @classmethod
    def adopt(cls, variable: keras.Variable, converted: Callable[[tf.Tensor], Any]) -> None:
        variable.__class__ = cls
        variable.converted = converted

    def _serialize_to_tensors(self) -> dict[str, Any]:
        value = raw(self)
        self._spec = SaveSpec(lambda: tf.identity(value), "", "", value.dtype, value.device)
        return {"VARIABLE_VALUE": self._spec}

    def _checkpoint_adapter(self, path: str) -> None:
        spec, self._spec = self._spec, None
        if spec is not None:
            dtypes = tf.train.load_checkpoint(path).get_variable_to_dtype_map()
            spec.dtype = dtypes.get(spec.name, spec.dtype)

    def _restore_from_tensors(self, restored_tensors: Any) -> None:
        self.assign(self.converted(restored_tensors["VARIABLE_VALUE"]))


class CheckpointNode(tf.__internal__.tracking.Trackable):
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


# Layers.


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
    tracking = {"_layers", "_operations", "_operations_by_depth", "_compiled_trainable_state"}
    return [
        (k, v) for k, v in vars(layer).items() if k not in tracking and not k.startswith("_self_")
    ]


def replace_weight(layer: keras.Layer, old: keras.Variable, new: keras.Variable) -> None:
    # The tracker's own method searches with `==`, which compares values.
    weights, ids = layer._trainable_variables, layer._tracker.stored_ids["trainable_variables"]
    weights[:] = [new if weight is old else weight for weight in weights]
    ids.add(id(new))  # `old` stays known, so that assigning it to an attribute does not file it.


def add_state(layer: keras.Layer, name: str, variable: keras.Variable) -> None:
    """Adds a non-trainable weight to a layer that may be built already."""
    locked = layer._tracker.locked
    layer._tracker.unlock()
    setattr(layer, name, variable)
    if locked:
        layer._tracker.lock()


def is_training() -> bool:
    """The `training` flag of the layer call that is under way."""
    context = global_state.get_global_attribute("current_call_ctx")
    return context is not None and context.get_value("training") is True


def build_shape(layer: keras.Layer) -> Any:
    """The shape, or structure of shapes, of the first argument that the layer was built with."""
    return _plain_tree(next(iter((layer._build_shapes_dict or {}).values()), None))


def _plain_tree(value: Any) -> Any:
    value = plain_container(value)
    if isinstance(value, dict):
        return {key: _plain_tree(item) for key, item in value.items()}
    return type(value)(map(_plain_tree, value)) if isinstance(value, list | tuple) else value


def graph_inputs(graph: keras.Model) -> Any:
    """A Functional model's inputs, in the structure that it is called with."""
    return graph._inputs_struct


def is_preprocessing(layer: keras.Layer) -> bool:
    return any(".layers.preprocessing." in cls.__module__ for cls in type(layer).__mro__)


def graph_of(layer: keras.Layer) -> keras.Model | None:
    """The Functional model that computes `layer`, if there is one."""
    if isinstance(layer, keras.Sequential):
        return layer._functional
    return layer if isinstance(layer, Functional) else None


def saves_as_graph(layer: keras.Layer) -> bool:
    """Whether the layer's config is the list of its layers, so that wrappers in it are saved."""
    cls = type(layer)
    if isinstance(layer, keras.Sequential):
        return (
            cls.get_config is keras.Sequential.get_config
            and cls.__init__ is keras.Sequential.__init__
        )
    return (
        isinstance(layer, Functional)
        and functional_like_constructor(cls)
        and cls.get_config is Functional.get_config
        and len(layer._layers) == len(layer.layers)
    )


# Copying layers. A copy makes these attributes anew: they hold the graph, compiled functions and
# identities of the original.
_REMADE = frozenset(
    ["_tracker", "_tracked", "_inbound_nodes", "_outbound_nodes", "build", "_losses", "_loss_ids"]
)
_COMPILE_STATE = frozenset(
    ["optimizer", "history", "_compile_config", "_compiled_trainable_state", "stop_training"]
    + ["_eval_epoch_iterator", "_losses_override", "_run_eagerly", "_jit_compile", "compiled"]
    + ["loss", "steps_per_execution", "_initial_epoch", "_compile_loss", "_compile_metrics"]
    + ["_loss_tracker", "_distribute_strategy", "train_function", "test_function"]
    + ["predict_function"]
)
_GRAPH_STATE = frozenset(
    ["_inputs_struct", "_outputs_struct", "_inputs", "_outputs", "_nodes", "_nodes_by_depth"]
    + ["_operations", "_operations_by_depth", "_functional", "_layers", "output_names"]
)


def blank_like(old: Any, cls: type) -> Any:
    """An object of class `cls` to copy the layer or metric `old` into, not yet initialized."""
    new = keras.Layer.__new__(cls) if isinstance(old, keras.Layer) else object.__new__(cls)
    if isinstance(old, keras.Metric):
        keras.Metric.__init__(new, name=old.name)
    elif not isinstance(old, Functional):
        base = keras.Model if isinstance(old, keras.Model) else keras.Layer
        base.__init__(new, name=old.name)
    return new


def copy_operation(old: keras.Operation) -> keras.Operation:
    """A `keras.ops` call in a Functional model, as part of no graph."""
    new = object.__new__(type(old))
    vars(new).update(vars(old), _inbound_nodes=[], _outbound_nodes=[])
    return new


def copy_graph(old: keras.Model, new: keras.Model, copy: Callable[[Any], Any]) -> None:
    """Connects `new`'s layers as `old`'s are connected. `copy` maps each layer."""
    if isinstance(old, keras.Sequential):
        new._functional, new._layers = None, []
        for layer in old._layers:
            new._layers.append(copy(layer))
        if old._functional is not None:
            new.build(old._layers[0].batch_shape)
        return
    inputs = keras.tree.map_structure(
        lambda x: copy(x._keras_history.operation).output, old._inputs_struct
    )

    def operation(old: keras.Operation) -> Callable[..., Any]:
        def run(*args: Any, **kwargs: Any) -> Any:  # A tied head may be given its table here.
            args, kwargs = keras.tree.map_structure(
                lambda x: copy(x) if isinstance(x, keras.Variable) else x, (args, kwargs)
            )
            return copy(old)(*args, **kwargs)

        return run

    outputs = old._run_through_graph(inputs, operation_fn=operation)
    Trainer.__init__(new)
    Functional.__init__(new, inputs, outputs, name=old.name)


def copy_attributes(
    old: Any, new: Any, copy: Callable[[Any], Any], keep: Callable[[str, Any], bool]
) -> None:
    """Copies the attributes and tracked state that `keep(name, value)` allows. Compiles nothing."""
    skipped = set(_REMADE) | {f"_{store}" for store in old._tracker.config}
    if isinstance(old, keras.Model):
        skipped |= _COMPILE_STATE
    if isinstance(old, Functional | keras.Sequential):
        skipped |= _GRAPH_STATE
    new._tracker.unlock()
    for store, (_, members) in old._tracker.config.items():
        if store == "layers" and saves_as_graph(old):
            continue  # `copy_graph` has filed them.
        for member in members:
            if keep(store, member) and not new._tracker.is_in_store(store, copy(member)):
                new._tracker.add_to_store(store, copy(member))
    filed = {store: len(members) for store, (_, members) in new._tracker.config.items()}
    for name, value in vars(old).items():
        if name in skipped or name.startswith("_self_") or not keep(name, value):
            continue
        setattr(new, name, copy(value))
    for store, (_, members) in new._tracker.config.items():
        del members[filed[store] :]  # The original keeps these untracked, as an RNN its states.
    if old._tracker.locked:
        new._lock_state()


def plain_container(value: Any) -> Any:
    """A container without the wrapping that Keras and TensorFlow add to track its contents."""
    value = getattr(value, "__wrapped__", value) if isinstance(value, dict | tuple) else value
    if isinstance(value, tracking.TrackedSet):
        return set(value)
    if isinstance(value, tracking.TrackedDict):
        return dict(value)
    return list(value) if isinstance(value, list) else value


# Attention.


class AttentionParts:
    """The pieces of a built MultiHeadAttention or GroupQueryAttention layer."""

    def __init__(self, layer: Any) -> None:
        multi_head = isinstance(layer, keras.layers.MultiHeadAttention)
        stock = keras.layers.MultiHeadAttention if multi_head else keras.layers.GroupQueryAttention
        self.is_stock = type(layer)._compute_attention is stock._compute_attention
        self.key_first = multi_head
        self.scale = layer._inverse_sqrt_key_dim if multi_head else layer._inverse_sqrt_head_dim
        self.score_equation = layer._dot_product_equation
        self.combine_equation = layer._combine_equation
        self.softmax = layer._masked_softmax
        self.dropout = layer._dropout_layer
        self.key_projection = layer._key_dense
        self.value_projection = layer._value_dense
        self.query_projections = [layer._query_dense, layer._output_dense]
        if getattr(layer, "_gate_dense", None) is not None:
            self.query_projections.append(layer._gate_dense)


class AttentionHooks:
    """Gives public names to the methods in which Keras's attention layers multiply."""

    attend: Callable[..., Any]
    combine: Callable[..., Any]

    def _compute_attention(
        self, query: Any, key: Any, value: Any, *args: Any, **kwargs: Any
    ) -> Any:
        method = super()._compute_attention  # type: ignore[misc]
        given = {**dict(zip(("attention_mask", "training"), args, strict=False)), **kwargs}
        return self.attend(
            lambda *operands: method(*operands, *args, **kwargs),
            *(query, key, value, given.get("attention_mask"), given.get("training")),
        )

    def _apply_scores(self, scores: Any, value: Any, *args: Any, **kwargs: Any) -> Any:
        method = super()._apply_scores  # type: ignore[misc]
        return self.combine(lambda *operands: method(*operands, *args, **kwargs), scores, value)


# Optimizers.


class OptimizerAccess(keras.optimizers.Optimizer):
    """The parts of Keras's optimizer that a subclass with its own `apply` needs."""

    def _lookup_dependency(self, name: str, *args: Any) -> Any:
        # A checkpoint also lists each variable under its own attribute. Those names stay the same
        # between formats, and places in this list do not.
        return None if name == "_variables" else super()._lookup_dependency(name, *args)

    def _forget_variables_from(self, index: int) -> None:
        del self._variables[index:]

    def _index_of(self, variable: Any) -> int:
        return self._get_variable_index(variable)

    def _known_variables(self) -> list[Any]:
        return list(self._trainable_variables)

    def _step_counter(self) -> keras.Variable:
        """Counts calls of `apply`; `iterations` counts updates."""
        return self._iterations

    def _decays(self, variable: Any) -> bool:
        return self.weight_decay is not None and self._use_weight_decay(variable)

    def _clipped(self, gradients: Sequence[tf.Tensor]) -> list[tf.Tensor]:
        return self._clip_gradients(list(gradients))

    def _with_gradients(self, gradients: Any, variables: Any) -> tuple[list[Any], list[Any]]:
        """Checks the variables, and drops those that an update step is not to touch."""
        self._check_variables_are_known(variables)
        gradients, variables = self._filter_empty_gradients(gradients, variables)
        pairs: dict[bool, tuple[list[Any], list[Any]]] = {True: ([], []), False: ([], [])}
        for gradient, variable in zip(gradients, variables, strict=True):
            group = pairs[self._overwrite_variable_with_gradient(variable)]
            group[0].append(gradient)
            group[1].append(variable)
        self._overwrite_variables_directly_with_gradients(*pairs[True])
        return pairs[False]

    def _gradient_sum(self, variable: Any) -> keras.Variable:
        return self._accumulated_gradients[self._index_of(variable)]

    def _average(self, variable: Any) -> keras.Variable | None:
        return self._model_variables_moving_average[self._index_of(variable)]
