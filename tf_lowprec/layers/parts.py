"""A part of a converted model that is saved without the model, such as a task's backbone.

Only the config of a wrapper or of a whole model says that a layer is converted. A part's own config
describes the float layer, so the weights that are saved after it are floats too.
"""

import inspect
from collections.abc import Callable
from typing import Any

import keras

from tf_lowprec.inspection.kinds import original_class
from tf_lowprec.layers.quantizer import LayerQuantizer, quantizers_in

_SCALARS = bool, int, float, str


def get_config(quantizer: LayerQuantizer, own: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """Stands in for the method of a layer. A config around this one sets the mark back."""
    mark(quantizer.layer, as_floats=True)
    return completed(quantizer.layer, own())


def mark(layer: keras.Layer, as_floats: bool) -> None:
    """Says how the next save is to write the weights of the layer, and of all layers inside it."""
    for quantizer in quantizers_in(layer):
        quantizer.saves_floats = as_floats


def completed(layer: keras.Layer, config: dict[str, Any]) -> dict[str, Any]:
    """Adds the arguments that a keras-hub model leaves out of its config, such as a tied head."""
    cls: Any = original_class(layer)
    if not (isinstance(layer, keras.Model) and cls.__module__.startswith("keras_hub.")):
        return config
    dropped = {
        name: value
        for name, parameter in inspect.signature(cls.__init__).parameters.items()
        if isinstance(value := vars(layer).get(name), _SCALARS) and value != parameter.default
    }
    return dropped | config
