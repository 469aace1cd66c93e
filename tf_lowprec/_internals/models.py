"""The graph of a model, its training loop, and what a copy of a layer has to make anew."""

from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf
from keras.src.models.functional import Functional, functional_like_constructor
from keras.src.models.model import Trainer

from tf_lowprec._internals.layers import TRACKING

# These hold the graph, the compiled functions and the identities of the original.
_OF_A_LAYER = frozenset(
    ["_tracker", "_tracked", "_inbound_nodes", "_outbound_nodes", "_losses", "_loss_ids"]
    + ["build", "quantize"]  # Keras wraps these two methods of each object.
)
_OF_A_MODEL = frozenset(
    ["_compile_config", "_compiled_trainable_state", "stop_training", "_eval_epoch_iterator"]
    + ["_losses_override", "_run_eagerly", "_jit_compile", "compiled", "steps_per_execution"]
    + ["_initial_epoch", "_compile_loss", "_compile_metrics", "_loss_tracker"]
    + ["_distribute_strategy", "train_function", "test_function", "predict_function"]
)
_ONCE_COMPILED = frozenset(["optimizer", "loss", "history"])  # Until then they are the user's.
_OF_A_GRAPH = frozenset(
    ["_inputs_struct", "_outputs_struct", "_inputs", "_outputs", "_nodes", "_nodes_by_depth"]
    + ["_operations", "_operations_by_depth", "_functional", "_layers", "output_names"]
)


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


def graph_inputs(graph: keras.Model) -> Any:
    """A Functional model's inputs, in the structure that it is called with."""
    return graph._inputs_struct


def unbuilt_trackers(model: keras.Model) -> list[Any]:
    """The model's compiled loss and metrics, if they have yet to `build` their variables."""
    parts = (getattr(model, name, None) for name in ("_compile_loss", "_compile_metrics"))
    return [part for part in parts if part is not None and not part.built]


def compile_arguments(model: keras.Model) -> dict[str, Any]:
    """The objects that the model was compiled with, by the names of `Model.compile`'s arguments."""
    return dict(model._compile_config.config)


def forget_traces(model: keras.Model) -> None:
    """Makes the model trace its steps anew. It may be in the middle of `fit`."""
    for step in ("train", "test", "predict"):
        if getattr(model, f"{step}_function", None) is not None:
            getattr(model, f"make_{step}_function")(force=True)
    if getattr(model, "generate_function", None) is not None:  # That of a keras-hub task.
        model.generate_function = None


def has_several_workers(strategy: tf.distribute.Strategy) -> bool:
    is_collective = isinstance(strategy, tf.distribute.MultiWorkerMirroredStrategy)
    return is_collective and strategy.extended._in_multi_worker_mode()


class BuildsOnOneReplica(keras.Layer):
    """Keras builds a distributed model on a batch's mean, which several workers cannot take."""

    def _maybe_symbolic_build(self, iterator: Any = None, data_batch: Any = None) -> None:
        strategy = self.distribute_strategy
        if iterator is not None and has_several_workers(strategy):
            for *_, batches in iterator:
                iterator, data_batch = None, strategy.experimental_local_results(next(batches))[0]
                break
        super()._maybe_symbolic_build(iterator, data_batch)


class MayDeclineXla(keras.Layer):
    """Lets a model turn `jit_compile="auto"` into `False`."""

    def _declines_xla(self) -> bool:
        return False

    def _resolve_auto_jit_compile(self) -> bool:
        return super()._resolve_auto_jit_compile() and not self._declines_xla()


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
    skipped = TRACKING | _OF_A_LAYER | {f"_{store}" for store in old._tracker.config}
    if isinstance(old, keras.Model):
        skipped |= _OF_A_MODEL | (_ONCE_COMPILED if old.compiled else set())
    if isinstance(old, Functional | keras.Sequential):
        skipped |= _OF_A_GRAPH
    new._tracker.unlock()
    for store, (_, members) in old._tracker.config.items():
        if store == "layers" and saves_as_graph(old):
            continue  # `copy_graph` has filed them.
        for member in members:
            if keep(store, member) and not new._tracker.is_in_store(store, copy(member)):
                new._tracker.add_to_store(store, copy(member))
        # A graph has filed its layers in its own order, and the weights are listed in this one.
        places = {id(copy(x)): i for i, x in enumerate(members) if keep(store, x)}
        new._tracker.config[store][1].sort(key=lambda x: places.get(id(x), len(places)))  # noqa: B023
    filed = {store: len(members) for store, (_, members) in new._tracker.config.items()}
    for name, value in vars(old).items():
        if name not in skipped and keep(name, value):
            setattr(new, name, copy(value))
    for store, (_, members) in new._tracker.config.items():
        del members[filed[store] :]  # The original keeps these untracked, as an RNN its states.
    if old._tracker.locked:
        new._lock_state()
