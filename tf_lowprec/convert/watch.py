"""Makes `fit` look at a batch now and then, and warn once if rounding loses too much."""

import contextlib
import functools
import itertools
import time
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import backend
from tf_lowprec.convert import findings
from tf_lowprec.layers import hooks

# After each look, training goes on for so many times as long before the next.
_PATIENCE = 100
_STEP, _WATCHING = "lowprec_step", "lowprec_watching"
# The seconds of training until each model's next look. After its warning they are infinite.
_due: weakref.WeakKeyDictionary[keras.Model, float] = weakref.WeakKeyDictionary()
# The warnings that wait while a monitor gathers its samples, from which it can say more.
_held: weakref.WeakKeyDictionary[keras.Model, list[str]] = weakref.WeakKeyDictionary()


def hold_warning(model: keras.Model) -> None:
    """Makes the model's warning wait for `release_warning`."""
    _held.setdefault(model, [])


def release_warning(model: keras.Model) -> None:
    """Gives the warning that has waited, if there is one, and holds no later one."""
    for text in _held.pop(model, []):
        warnings.warn(text, stacklevel=2)


@contextlib.contextmanager
def during_fit(model: keras.Model) -> Iterator[None]:
    """Watches each train function that the model makes or hands out in the block."""

    def make(own: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        own(*args, **kwargs)
        model.train_function = watched(model, model.train_function)

    undo = hooks.replace(model, "make_train_function", make)
    try:
        yield
    finally:
        undo()
        release_warning(model)
        model.train_function = getattr(model.train_function, _STEP, model.train_function)


def watched(model: keras.Model, step: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Returns a train function that does what `step` does, and looks at its batch when due.

    It is the same one each time, so that the monitor can tell when a model has a new step.
    """
    if hasattr(step, _WATCHING):
        return getattr(step, _WATCHING)

    def watching(iterator: Any) -> Any:
        if _due.setdefault(model, 0.0) <= 0:
            iterator = _looked_at(model, iterator)
        start = time.perf_counter()
        logs = step(iterator)
        _due[model] -= time.perf_counter() - start
        return logs

    vars(watching).update({_STEP: step, _WATCHING: watching})
    with contextlib.suppress(AttributeError):  # A bound method takes no attribute.
        setattr(step, _WATCHING, watching)
    return watching


def _looked_at(model: keras.Model, iterator: Any) -> Any:
    """Examines the next batch. Returns an iterator that gives the step the same batches."""
    batches = list(itertools.islice(iterator, model.steps_per_execution))
    if not batches:
        return iterator
    start, strategy = time.perf_counter(), model.distribute_strategy
    is_distributed = isinstance(iterator, tf.distribute.DistributedIterator)
    batch = strategy.experimental_local_results(batches[0])[0] if is_distributed else batches[0]
    if (found := _findings(model, batch)) and model in _held:
        _held[model].append(findings.report(found))
    elif found:
        warnings.warn(findings.report(found), stacklevel=2)
    # Workers have to stay in step, so they cannot go by their clocks.
    is_last = found or is_distributed
    _due[model] = float("inf") if is_last else _PATIENCE * (time.perf_counter() - start)
    if not isinstance(iterator, tf.data.Iterator):
        return iter(batches)
    # With the same specs as before, the step is not traced again.
    parts = [tf.data.Dataset.from_tensors(batch) for batch in batches]
    respecified = (
        tf.data.experimental.from_variant(
            tf.data.experimental.to_variant(part), iterator.element_spec
        )
        for part in parts
    )
    return iter(functools.reduce(lambda first, second: first.concatenate(second), respecified))


def _findings(model: keras.Model, batch: Any) -> list[findings.Finding]:
    """Examines what it can. A `train_step` of the user's may use neither `call` nor the loss."""
    with _unless_it_fails(), backend.as_in_steps_of(model):
        x, y, weights = keras.utils.unpack_x_y_sample_weight(batch)

        def loss(outputs: Any) -> Any:
            with _unless_it_fails():
                return model.compute_loss(x, y, outputs, weights)

        return findings.in_training(model, x, loss)
    return []


@contextlib.contextmanager
def _unless_it_fails() -> Iterator[None]:
    """Ignores errors and warnings. If they are the step's too, the step itself will give them."""
    with contextlib.suppress(Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
