"""The class of a converted model: that of the original, with a mixin.

The copy keeps the user's `train_step` and other methods. The config of a graph lists its wrappers.
That of any other model cannot, so the mixin saves the precisions beside it.
"""

import dataclasses
import functools
from typing import Any

import keras

from tf_lowprec import _internals
from tf_lowprec.backend import devices
from tf_lowprec.convert import compiled, float_files, parking, reloading
from tf_lowprec.convert.methods import Converted, Generates, HasPresets
from tf_lowprec.inspection import tree
from tf_lowprec.inspection.kinds import original_class
from tf_lowprec.layers import exports, hooks, recompute, tuning
from tf_lowprec.layers.attach import attach, refuse_quantize
from tf_lowprec.layers.fusion import fused, graphs, logits
from tf_lowprec.layers.plan import ITSELF, Plan
from tf_lowprec.layers.quantizer import quantizer_of, quantizers_in
from tf_lowprec.measure import progress

_register = keras.saving.register_keras_serializable


class _Graph(Converted):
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
class QuantizedModel(Converted):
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

        def converted() -> keras.Model:
            model = keras.saving.deserialize_keras_object(config["model"], custom_objects)
            tuning.restore(model, config, "quantized model")
            compiled.make_compact(convert_in_place(model, plan))  # A task compiles itself.
            return model

        with progress.shown("Loading"):
            return parking.parked(converted, is_optional=True)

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
        graphs.hook_graph(graph)
    _hook_steps(model)


def _hook_steps(model: keras.Model) -> None:
    for quantizer in quantizers_in(model):
        quantizer.models.add(model)
    # Keras would not compile a loaded model whose class had a `compile` of its own.
    hooks.replace(model, "compile", functools.partial(compiled.with_compact_adam, model))
    hooks.replace(model, "quantize", refuse_quantize)
    exports.hook(model)
    parking.stream_large_files()
    recompute.hook(model)
    hooks.replace(model, "compute_metrics", logits.with_few_reads)
    hooks.replace(model, "compute_loss", functools.partial(logits.with_fused_loss, model))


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


_BY_METHOD = {"generate": Generates, "save_to_preset": HasPresets}
_STOCK = (keras.Sequential, _internals.Functional)
for _class in _STOCK:
    _mixed(_Graph, _class)
