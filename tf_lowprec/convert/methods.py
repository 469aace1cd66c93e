"""The methods of Keras and keras-hub that a converted model overrides."""

import contextlib
import warnings
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _heap, _internals, _scopes, backend
from tf_lowprec.convert import generating, reloading
from tf_lowprec.layers import hooks, parts
from tf_lowprec.measure.watch import Watch
from tf_lowprec.optimizers.base import LazyOptimizer


def _without_a_second_trace(build: Any, *args: Any, **kwargs: Any) -> None:
    with _internals.outside_the_trace():
        build(*args, **kwargs)


class Converted(_internals.BuildsOnOneReplica, _internals.MayDeclineXla):
    """What every converted model does differently."""

    _original_class: Any

    def _declines_xla(self) -> bool:
        """Declines XLA where the faster native ops run. Keras picks it even beside a hidden GPU."""
        return not backend.obstacle_in(None)

    def fit(self, *args: Any, **kwargs: Any) -> Any:
        """Trains as Keras does, and looks at a batch for what rounding loses."""
        with contextlib.closing(Watch.of(self)) as watch:
            watch.looks = True
            return super().fit(*args, **kwargs)

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        """Evaluates as Keras does."""
        with _heap.for_a_new_graph(self.test_function is None):
            return super().evaluate(*args, **kwargs)

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        """Predicts as Keras does."""
        with _heap.for_a_new_graph(self.predict_function is None):
            return super().predict(*args, **kwargs)

    def train_step(self, *args: Any, **kwargs: Any) -> Any:
        is_stock = getattr(super().train_step, "__func__", None) is keras.Model.train_step
        with backend.never_exported(), _internals.sharing_sizes(), contextlib.ExitStack() as stack:
            stack.enter_context(_internals.tracing_a_step(only_applies=is_stock))
            if isinstance(self.optimizer, LazyOptimizer) and not tf.executing_eagerly():
                stack.enter_context(_scopes.holding(backend.updates_at_once, True))
                # A tape adds a tied table's two gradients densely, in a sum that is never read.
                stack.enter_context(warnings.catch_warnings())
                warnings.filterwarnings("ignore", "Converting sparse IndexedSlices to a dense")
            for tracker in _internals.unbuilt_trackers(self):
                stack.callback(hooks.replace(tracker, "build", _without_a_second_trace))
            return self._for_workers(super().train_step(*args, **kwargs))

    def test_step(self, *args: Any, **kwargs: Any) -> Any:
        with backend.never_exported(), _internals.tracing_a_step(), _internals.sharing_sizes():
            return self._for_workers(super().test_step(*args, **kwargs))

    def predict_step(self, *args: Any, **kwargs: Any) -> Any:
        with backend.never_exported(), _internals.tracing_a_step(), _internals.sharing_sizes():
            return super().predict_step(*args, **kwargs)

    def save(self, *args: Any, **kwargs: Any) -> Any:
        """Saves as Keras does, unless the file could not be loaded."""
        reloading.check(self)
        return super().save(*args, **kwargs)

    def _for_workers(self, logs: Any) -> Any:
        """Gives the metrics a first axis, along which Keras averages those of several workers."""
        if not _internals.has_several_workers(self.distribute_strategy):
            return logs
        return keras.tree.map_structure(lambda x: tf.expand_dims(x, 0), logs)

    def __reduce__(self) -> Any:
        # Pickle cannot import a class that was made at run time. Any model class can load the data.
        load, data = super().__reduce__()
        return getattr(keras.Model, load.__name__), data


class Generates(Converted):
    """The mixin of a model with a `generate` method, such as a keras-hub language model."""

    def generate(self, *args: Any, **kwargs: Any) -> Any:
        """Generates as the float model does, on the native ops where they run."""
        with backend.never_exported(), contextlib.ExitStack() as stack:
            is_first = getattr(self, "generate_function", self) is None
            stack.enter_context(_heap.for_a_new_graph(is_first))
            if hasattr(sampler := getattr(self, "sampler", None), "run_loop"):
                stack.callback(hooks.replace(sampler, "run_loop", generating.run_loop))
            return super().generate(*args, **kwargs)

    def generate_step(self, *args: Any, **kwargs: Any) -> Any:
        with _internals.only_inferring(), _internals.sharing_sizes():
            return super().generate_step(*args, **kwargs)


class HasPresets(Converted):
    """The mixin of a keras-hub task or backbone."""

    def save_to_preset(self, *args: Any, **kwargs: Any) -> None:
        """Saves the float model with the trained values, which loads without tf_lowprec."""
        reloading.check(self)
        plain = hooks.twin(self, self._original_class)
        own = plain.get_config
        undo = hooks.replace(plain, "get_config", lambda _: parts.completed(self, own()))
        parts.mark(self, as_floats=True)
        try:
            plain.save_to_preset(*args, **kwargs)
        finally:
            undo()
            parts.mark(self, as_floats=False)
