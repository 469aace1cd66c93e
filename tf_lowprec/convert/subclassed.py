"""Converts a subclassed model, whose config cannot hold wrappers.

The copy stays an instance of the user's class, with its own `train_step` and other methods. A
mixin saves the precisions beside the user's config.
"""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, cast

import keras

from tf_lowprec.layers.plan import ITSELF, Plan
from tf_lowprec.layers.site import Site, site_of
from tf_lowprec.layers.twin import twin

_register = keras.saving.register_keras_serializable("tf_lowprec", "QuantizedModel")


@_register
class QuantizedModel(keras.Layer):
    """Mixed into a converted model's class. Loading finds every such class under this name."""

    _original_class: type

    def get_config(self) -> dict[str, Any]:
        site = site_of(self)
        assert site is not None
        model = keras.saving.serialize_keras_object(twin(self, None, self._original_class))
        # The config around this one builds and compiles.
        model = {k: v for k, v in model.items() if k not in ("build_config", "compile_config")}
        return {"model": model, **site.current_plan().get_config()}

    def __reduce__(self) -> Any:
        # Pickle cannot import a class that was made at run time. Any model class can load the data.
        load, data = super().__reduce__()
        return getattr(keras.Model, load.__name__), data

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> keras.Model:
        plan = Plan.from_config(config, "quantized model")
        model = keras.saving.deserialize_keras_object(config["model"], custom_objects)
        return convert_in_place(model, plan)


def convert_in_place(model: keras.Model, plan: Plan) -> keras.Model:
    model.__class__ = _converted_class(cast(Hashable, type(model)))
    Site(model, dataclasses.replace(plan, always=True, named=plan.named - {ITSELF}))
    return model


def original_class(layer: keras.Layer) -> type:
    return getattr(type(layer), "_original_class", type(layer))


@functools.cache
def _converted_class(cls: type) -> type:
    attributes = {"_original_class": cls, "__module__": __name__}
    converted = _register(type(cls.__name__, (QuantizedModel, cls), attributes))
    _register(QuantizedModel)  # The name leads back to the mixin.
    return converted
