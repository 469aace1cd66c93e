"""Makes `fit` look at a batch now and then, and act if rounding loses too much.

Before the first step, layers on the default recipe are widened. Anything else gets one warning.
"""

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
from tf_lowprec.convert import repair
from tf_lowprec.inspection import kinds
from tf_lowprec.layers import hooks
from tf_lowprec.layers.quantizer import quantizers_in
from tf_lowprec.measure import findings
from tf_lowprec.measure.error import NotFiniteError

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
        text, run, before = "", step, model.train_function
        is_due = _due.setdefault(model, 0.0) <= 0
        if is_due:
            iterator, text = _looked_at(model, iterator)
        if model.train_function is not before:  # Layers were widened, so there is a new step.
            run = getattr(model.train_function, _STEP, model.train_function)
        start = time.perf_counter()
        logs = run(iterator)
        for quantizer in quantizers_in(model) if is_due else ():
            for weight in (weight for weight in quantizer.weights if not weight.trainable):
                weight.forget_floats()  # An optimizer has taken those of the others.
        _due[model] -= time.perf_counter() - start
        # The warning follows the step, so that a batch which fits neither gives only an error.
        if text and model in _held:
            _held[model].append(text)
        elif text:
            warnings.warn(text, stacklevel=2)
        return logs

    vars(watching).update({_STEP: step, _WATCHING: watching})
    with contextlib.suppress(AttributeError):  # A bound method takes no attribute.
        setattr(step, _WATCHING, watching)
    return watching


def _looked_at(model: keras.Model, iterator: Any) -> tuple[Any, str]:
    """Examines the next batch. Returns an iterator over the same batches, and any warning."""
    batches = list(itertools.islice(iterator, model.steps_per_execution))
    if not batches:
        return iterator, ""
    start, strategy = time.perf_counter(), model.distribute_strategy
    is_distributed = isinstance(iterator, tf.distribute.DistributedIterator)
    batch = strategy.experimental_local_results(batches[0])[0] if is_distributed else batches[0]
    text = _report(model, batch)
    # Workers have to stay in step, so they cannot go by their clocks.
    is_last = text or is_distributed
    _due[model] = float("inf") if is_last else _PATIENCE * (time.perf_counter() - start)
    if not isinstance(iterator, tf.data.Iterator):
        return iter(batches), text
    # With the same specs as before, the step is not traced again.
    parts = [tf.data.Dataset.from_tensors(batch) for batch in batches]
    respecified = (
        tf.data.experimental.from_variant(
            tf.data.experimental.to_variant(part), iterator.element_spec
        )
        for part in parts
    )
    return iter(
        functools.reduce(lambda first, second: first.concatenate(second), respecified)
    ), text


def _report(model: keras.Model, batch: Any) -> str:
    """Repairs what it may. Writes down what rounding still loses, or why that is not known."""
    failures: list[Exception] = []

    def look() -> list[findings.Finding]:
        try:
            # Any warning of the model's own will come from the step too.
            with warnings.catch_warnings(action="ignore"), backend.as_in_steps_of(model):
                return findings.in_training(model, batch)
        except NotFiniteError:
            raise
        except Exception as error:  # Whatever the user's `call` raises, training has to go on.
            failures.append(error)
            return []

    if not kinds.has_call(model):
        return ""
    found = repair.repaired(model, look) if repair.is_due(model) else look()
    if not failures:
        return findings.report(model, found)
    return (
        f"`fit` cannot examine what rounding loses in {model.name!r}, because the model does "
        f"not run eagerly on the batch's inputs. `PrecisionMonitor` measures it in the step "
        f"itself. {type(failures[0]).__name__}: {failures[0]}"
    )
