"""Compiles a converted model as its float model was compiled."""

from collections.abc import Callable
from typing import Any

import keras

from tf_lowprec import _internals
from tf_lowprec.convert import former_order
from tf_lowprec.convert.copier import Copier
from tf_lowprec.layers import hooks
from tf_lowprec.optimizers.adam import LazyAdam

_ADAMS = keras.optimizers.Adam, keras.optimizers.AdamW


def carry_over(model: keras.Model, copier: Copier) -> None:
    """Gives the copy the model's loss and metrics, and an optimizer that goes on from there."""
    if not model.compiled:
        return
    given = _internals.compile_arguments(model)
    optimizer = given.pop("optimizer")
    arguments = {name: copier(value) for name, value in given.items()}
    # XLA would run no native op, so the copy decides for itself.
    arguments["jit_compile"] = "auto" if given["jit_compile"] else False
    new = optimizer and _carried(optimizer, model, copier)
    # The `compile` of a subclass may take other arguments. What it has set is copied already.
    _compile(copier(model), optimizer=new, **arguments)


def _compile(model: keras.Model, **arguments: Any) -> None:
    keras.Model.compile(model, **arguments)
    former_order.hook(model)


def resume(model: keras.Model, config: dict[str, Any]) -> None:
    """Compiles a loaded model as it was saved. Its optimizer is built if the file has its state."""
    _compile(model, **keras.saving.deserialize_keras_object(config))
    optimizer: keras.Optimizer = model.optimizer

    def build_first(own: Callable[[Any], None], store: Any) -> None:
        undo()
        if not optimizer.built and len(store.keys()) > len(optimizer.variables):
            optimizer.build(model.trainable_variables)
        own(store)

    if optimizer is not None:
        undo = hooks.replace(optimizer, "load_own_variables", build_first)


def with_compact_adam(model: keras.Model, own: Callable[..., None], *args: Any, **kw: Any) -> None:
    """Stands in for `compile`. Adam by name, or as a default, becomes `LazyAdam.compact`."""
    own(*args, **kw)
    if not any(isinstance(x, keras.optimizers.Optimizer) for x in keras.tree.flatten([args, kw])):
        make_compact(model)
    former_order.hook(model)


def make_compact(model: keras.Model) -> None:
    """Puts `LazyAdam.compact` in the place of a new Adam or AdamW that the user did not pass."""
    given = _internals.compile_arguments(model) if model.compiled else {"optimizer": None}
    optimizer: keras.Optimizer = given["optimizer"]
    if type(optimizer) in _ADAMS and not optimizer.built:
        new = _like(optimizer)
        _internals.copy_exclusions(optimizer, new, [(v, v) for v in model.variables])
        _compile(model, **given | {"optimizer": new})


def _like(optimizer: keras.Optimizer) -> keras.optimizers.Optimizer:
    """Makes a new optimizer with the same settings. Adam becomes `LazyAdam.compact`."""
    if type(optimizer) is keras.optimizers.LossScaleOptimizer:
        settings = optimizer.get_config() | {"inner_optimizer": _like(optimizer.inner_optimizer)}
        return keras.optimizers.LossScaleOptimizer(**settings)
    settings = _internals.settings_of(optimizer)
    if type(optimizer) not in _ADAMS:
        return type(optimizer).from_config(settings)
    return LazyAdam.compact(**{name: x for name, x in settings.items() if name != "name"})


def _carried(
    optimizer: keras.Optimizer, model: keras.Model, copier: Copier
) -> keras.optimizers.Optimizer:
    new = outer = _like(optimizer)
    if type(optimizer) is keras.optimizers.LossScaleOptimizer:
        optimizer, new = optimizer.inner_optimizer, new.inner_optimizer
    _internals.copy_exclusions(optimizer, new, [(v, copier(v)) for v in model.variables])
    if not (optimizer.built and int(optimizer.iterations.numpy())):
        return outer
    outer.build(copier(_internals.variables_of(optimizer)))
    if type(optimizer) in _ADAMS:
        new._take_moments(*_internals.adam_state(optimizer))
        pairs = zip(*map(_internals.shared_state, (new, optimizer)), strict=True)
    else:
        pairs = zip(new.variables, optimizer.variables, strict=True)
    for variable, value in pairs:
        variable.assign(value)
    return outer
