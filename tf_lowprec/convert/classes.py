"""The class of a converted model: that of the original, with a mixin.

The copy keeps the user's `train_step` and other methods. The config of a graph lists its wrappers.
That of any other model cannot, so the mixin saves the precisions beside it.
"""

import contextlib
import dataclasses
import functools
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals, backend, devices
from tf_lowprec.convert import compiled, float_files, reloading, watch
from tf_lowprec.convert.copier import original_class
from tf_lowprec.inspection import tree
from tf_lowprec.layers import fused, hooks, parts, recognition, tuning
from tf_lowprec.layers.attach import attach, refuse_quantize
from tf_lowprec.layers.plan import ITSELF, Plan
from tf_lowprec.layers.quantizer import quantizer_of, quantizers_in
from tf_lowprec.layers.recognition import metrics

_register = keras.saving.register_keras_serializable
# What `export` calls in place of Keras, by format. The `export` package, above this one, fills it.
EXPORTERS: dict[str, Any] = {}


def _without_a_second_trace(build: Any, *args: Any, **kwargs: Any) -> None:
    with _internals.outside_the_trace():
        build(*args, **kwargs)


class _Converted(_internals.BuildsOnOneReplica, _internals.MayDeclineXla):
    """What every converted model does differently."""

    _original_class: Any

    def _declines_xla(self) -> bool:
        """Declines XLA where the faster native ops run. Keras picks it even beside a hidden GPU."""
        return not backend.obstacle_in(None)

    def fit(self, *args: Any, **kwargs: Any) -> Any:
        """Trains as Keras does, and looks at a batch for what rounding loses."""
        with watch.during_fit(self):
            return super().fit(*args, **kwargs)

    def train_step(self, *args: Any, **kwargs: Any) -> Any:
        is_stock = getattr(super().train_step, "__func__", None) is keras.Model.train_step
        with backend.never_exported(), contextlib.ExitStack() as stack:
            stack.enter_context(_internals.tracing_a_step(only_applies=is_stock))
            for tracker in _internals.unbuilt_trackers(self):
                stack.callback(hooks.replace(tracker, "build", _without_a_second_trace))
            return self._for_workers(super().train_step(*args, **kwargs))

    def test_step(self, *args: Any, **kwargs: Any) -> Any:
        with backend.never_exported(), _internals.tracing_a_step():
            return self._for_workers(super().test_step(*args, **kwargs))

    def predict_step(self, *args: Any, **kwargs: Any) -> Any:
        with backend.never_exported(), _internals.tracing_a_step():
            return super().predict_step(*args, **kwargs)

    def save(self, *args: Any, **kwargs: Any) -> Any:
        """Saves as Keras does, unless the file could not be loaded."""
        reloading.check(self)
        return super().save(*args, **kwargs)

    def export(
        self, filepath: Any, format: str = "tf_saved_model", *args: Any, **kwargs: Any
    ) -> Any:
        """Exports as Keras does. ONNX gets integer weights, and LiteRT is left to its own call."""
        if format in EXPORTERS:
            return EXPORTERS[format](self, filepath, *args, **kwargs)
        if format == "litert":
            raise ValueError(
                "Keras's LiteRT export cannot take a quantized model. Use "
                "`tf_lowprec.export_litert(model, path)`, which also keeps the trained integers."
            )
        return super().export(filepath, format, *args, **kwargs)

    def _for_workers(self, logs: Any) -> Any:
        """Gives the metrics a first axis, along which Keras averages those of several workers."""
        if not _internals.has_several_workers(self.distribute_strategy):
            return logs
        return keras.tree.map_structure(lambda x: tf.expand_dims(x, 0), logs)

    def __reduce__(self) -> Any:
        # Pickle cannot import a class that was made at run time. Any model class can load the data.
        load, data = super().__reduce__()
        return getattr(keras.Model, load.__name__), data


class _Generates(_Converted):
    """The mixin of a model with a `generate` method, such as a keras-hub language model."""

    def generate(self, *args: Any, **kwargs: Any) -> Any:
        """Generates as the float model does, on the native ops where they run."""
        with backend.never_exported():
            return super().generate(*args, **kwargs)


class _HasPresets(_Converted):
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


class _Graph(_Converted):
    @classmethod
    def from_config(cls, *args: Any, **kwargs: Any) -> keras.Model:
        model = super().from_config(*args, **kwargs)
        _hook_unwrapped(model)
        return model

    def load_weights(self, filepath: Any, *args: Any, **kwargs: Any) -> None:
        """Loads as Keras does. It also takes a file of the float model, and rounds its weights."""
        if float_files.needs_float_model(self, filepath):
            float_files.load(self, filepath, *args, **kwargs)
        else:
            super().load_weights(filepath, *args, **kwargs)


@_register("tf_lowprec")
class QuantizedModel(_Converted):
    """The mixin of a converted model that is not a graph. All such models are saved by its name."""

    @property
    def supports_jit(self) -> bool:
        """Whether XLA can compile a whole step. It cannot reach variables on two devices."""
        return vars(self)["supports_jit"] and not devices.spans_devices(self)

    @supports_jit.setter
    def supports_jit(self, value: bool) -> None:
        self.__dict__["supports_jit"] = value

    def get_config(self) -> dict[str, Any]:
        quantizer = quantizer_of(self)
        assert quantizer is not None
        model = reloading.float_config(self)
        model.pop("build_config", None)  # The config around this one builds and compiles.
        return {"model": model, **quantizer.current_plan().get_config(), **tuning.get_config(self)}

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> keras.Model:
        plan = Plan.from_config(config, "quantized model")
        model = keras.saving.deserialize_keras_object(config["model"], custom_objects)
        tuning.restore(model, config, "quantized model")
        compiled.make_compact(convert_in_place(model, plan))  # A task compiles itself.
        return model

    def compile_from_config(self, config: dict[str, Any]) -> None:
        """Compiles a loaded model. Keras would leave a task with its constructor's defaults."""
        is_stock = self._original_class.compile_from_config is keras.Model.compile_from_config
        if is_stock and self.compiled:
            compiled.resume(self, config)
        else:
            super().compile_from_config(config)


def convert_in_place(model: keras.Model, plan: Plan) -> keras.Model:
    model.__class__ = _mixed(QuantizedModel, original_class(model))
    attach(model, dataclasses.replace(plan, by_hand=False, named=plan.named - {ITSELF}))
    _hook_steps(model)
    return model


def mark_graph(model: keras.Model) -> keras.Model:
    """Gives the mixin to a graph whose layers are wrapped."""
    model.__class__ = _mixed(_Graph, original_class(model))
    _hook_unwrapped(model)
    return model


def _hook_unwrapped(model: keras.Model) -> None:
    """Hooks the parts of a graph that have no wrapper: layers without weights, and graphs."""
    layers = tree.layers_in(model)
    fused.hook(layers)
    for graph in filter(tree.is_graph, layers):
        recognition.hook_graph(graph)
    _hook_steps(model)


def _hook_steps(model: keras.Model) -> None:
    for quantizer in quantizers_in(model):
        quantizer.models.add(model)
    # Keras would not compile a loaded model whose class had a `compile` of its own.
    hooks.replace(model, "compile", functools.partial(compiled.with_compact_adam, model))
    hooks.replace(model, "quantize", refuse_quantize)
    hooks.replace(model, "compute_metrics", metrics.with_plain_argmax)
    hooks.replace(model, "compute_loss", functools.partial(recognition.with_fused_loss, model))


@functools.cache
def _mixed(mixin: type, cls: type) -> type:
    is_users_graph = mixin is _Graph and cls not in _STOCK
    module = cls.__module__ if is_users_graph else __name__
    bases = mixin, *(each for name, each in _BY_METHOD.items() if hasattr(cls, name)), cls
    new = type(cls.__name__, bases, {"_original_class": cls, "__module__": module})
    if cls in _STOCK and mixin is _Graph:
        return _register("tf_lowprec")(new)
    # It is saved under the name of another class, and the name leads back to that one.
    other = cls if is_users_graph else mixin
    package, _, name = keras.saving.get_registered_name(other).rpartition(">")
    for each in (new, other) if package else ():
        _register(package, name)(each)
    return new


_BY_METHOD = {"generate": _Generates, "save_to_preset": _HasPresets}
_STOCK = (keras.Sequential, _internals.Functional)
for _class in _STOCK:
    _mixed(_Graph, _class)
