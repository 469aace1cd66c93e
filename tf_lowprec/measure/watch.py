"""Makes `fit` look at a batch now and then, and act if rounding loses too much.

Before the first step, layers on the default recipe are widened. Anything else gets one warning.
"""

import contextlib
import functools
import itertools
import math
import time
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _heap, backend
from tf_lowprec.inspection import kinds
from tf_lowprec.inspection.batches import Batch
from tf_lowprec.layers import hooks
from tf_lowprec.layers.quantizer import quantizers_in
from tf_lowprec.measure import findings, repair
from tf_lowprec.measure.error import NotFiniteError

# After each look, training goes on for so many times as long before the next.
_PATIENCE = 100
# The seconds of training until each model's next look. After its warning they are infinite.
_due: weakref.WeakKeyDictionary[keras.Model, float] = weakref.WeakKeyDictionary()
# Whether each model's first batch was one sample of a fixed shape, so that all will be alike.
_takes_singles: weakref.WeakKeyDictionary[keras.Model, bool] = weakref.WeakKeyDictionary()
Step = Callable[[Iterator[Any]], Any]


class Watch:
    """Takes the place of a model's train function, and of any new one, until it is closed.

    Attributes:
        step: The model's own train function.
        looks: Whether to look at a batch when that is due.
        before: Functions to call with the next batch, before it is trained on.
        instead: What is to take the next step, in place of `step`.
        held: Warnings that wait for `release`. If it is `None`, they are given at once.
    """

    def __init__(self, model: keras.Model) -> None:
        self._model, self.step, self.looks = model, model.train_function, False
        self.before: list[Callable[[Any], None]] = []
        self.instead: Step | None = None
        self.held: list[str] | None = None
        self._has_run: Step | None = self.step
        self._undo: Callable[[], None] | None = hooks.replace(
            model, "make_train_function", self._make
        )
        model.train_function = self.step and self

    @classmethod
    def of(cls, model: keras.Model) -> "Watch":
        """Returns the model's watch, and starts one if there is none."""
        return model.train_function if isinstance(model.train_function, cls) else cls(model)

    def release(self) -> None:
        """Gives the warnings that have waited, and holds no later one."""
        waiting, self.held = self.held or [], None
        for text in waiting:
            warnings.warn(text, stacklevel=2)

    def close(self) -> None:
        if self._undo is not None:
            self._undo()
        if self._model.train_function is self:
            self._model.train_function = self.step
        self._undo = None
        self.release()

    def _make(self, own: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        before = self._model.train_function
        own(*args, **kwargs)
        if self._model.train_function is not before:
            self.step, self._model.train_function = self._model.train_function, self

    def __call__(self, iterator: Iterator[Any]) -> Any:
        model, text = self._model, ""
        is_due = _due.setdefault(model, 0.0) <= 0 and self.looks
        if is_due or self.before:
            iterator, batches = _peeked(model, iterator)
            _takes_singles.setdefault(model, _are_singles(iterator, batches))
            while batches and self.before:
                self.before.pop(0)(batches[0])
            text = _looked_at(model, batches[0]) if batches and is_due else ""
        if _takes_singles.get(model) and model.steps_per_execution == 1:
            # Keras traces the batch of a list for its very shape, in a much smaller graph.
            iterator = iter([next(iterator)])
        start, run, self.instead = time.perf_counter(), self.instead or self.step, None
        # To optimize a step's graph takes hundreds of megabytes, which are free before it runs.
        is_new, self._has_run = self._has_run is not self.step, self.step
        trimming = _heap.repeating(_heap.trim, 0.25) if is_new else contextlib.nullcontext()
        with _heap.for_a_new_graph(is_new), trimming:
            logs = run(iterator)
        for quantizer in quantizers_in(model) if is_due else ():
            for weight in (weight for weight in quantizer.weights if not weight.trainable):
                weight.forget_floats()  # An optimizer has taken those of the others.
        _due[model] -= time.perf_counter() - start
        # The warning follows the step, so that a batch which fits neither gives only an error.
        if text and self.held is not None:
            self.held.append(text)
        elif text:
            warnings.warn(text, stacklevel=2)
        return logs


def _peeked(model: keras.Model, iterator: Iterator[Any]) -> tuple[Iterator[Any], list[Any]]:
    """Takes the batches of one call. Returns an iterator over them, and one replica's share."""
    batches = list(itertools.islice(iterator, model.steps_per_execution))
    if not batches:
        return iterator, []
    if isinstance(iterator, tf.distribute.DistributedIterator):
        return iter(batches), model.distribute_strategy.experimental_local_results(batches[0])
    if not isinstance(iterator, tf.data.Iterator):
        return iter(batches), batches
    # With the same specs as before, the step is not traced again.
    variants = (tf.data.experimental.to_variant(tf.data.Dataset.from_tensors(x)) for x in batches)
    parts = (tf.data.experimental.from_variant(x, iterator.element_spec) for x in variants)
    return iter(functools.reduce(tf.data.Dataset.concatenate, parts)), batches


def _are_singles(iterator: Iterator[Any], batches: list[Batch]) -> bool:
    if not (batches and isinstance(iterator, tf.data.Iterator)):
        return False
    specs = tf.nest.flatten(iterator.element_spec)
    is_fixed = all(type(x) is tf.TensorSpec and x.shape[1:].is_fully_defined() for x in specs)
    return is_fixed and all(x.shape[:1] == [1] for x in tf.nest.flatten(batches[0]))


def _looked_at(model: keras.Model, batch: Batch) -> str:
    """Examines a batch, sets the time of the next look, and returns any warning."""
    start = time.perf_counter()
    text = _report(model, batch)
    # Workers have to stay in step, so they cannot go by their clocks.
    is_last = text or model.distribute_strategy.num_replicas_in_sync > 1
    _due[model] = math.inf if is_last else _PATIENCE * (time.perf_counter() - start)
    return text


def _report(model: keras.Model, batch: Batch) -> str:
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
