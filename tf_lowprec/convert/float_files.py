"""Loads a float model's weights file into a converted graph, whose wrappers have other paths."""

import zipfile
from pathlib import Path
from typing import Any

import h5py
import keras
import numpy as np

from tf_lowprec.convert.copier import Copier
from tf_lowprec.inspection import tree
from tf_lowprec.layers import saved_formats
from tf_lowprec.layers.quantizer import quantizer_of
from tf_lowprec.layers.wrapper import QuantizeWrapper


def needs_float_model(model: keras.Model, filepath: Any) -> bool:
    """Whether the model has wrappers and the file has none. Keras explains an unreadable one."""
    path = Path(filepath)
    if not path.is_file() or not any(isinstance(x, QuantizeWrapper) for x in tree.layers_in(model)):
        return False
    if path.suffix == ".json":  # Such a file is the index of several shards.
        return b"quantize_wrapper" not in path.read_bytes()
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            named = file.visit(lambda name: "quantize_wrapper" in name or None)
            return not named and "QuantizeWrapper" not in str(file.attrs.get("model_config"))
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        name = "config.json"
        return name in archive.namelist() and b"QuantizeWrapper" not in archive.read(name)


def load(model: keras.Model, *args: Any, **kwargs: Any) -> None:
    """Loads into a float copy first, so that a file that does not fit changes nothing."""
    copier = Copier(model)
    copier(model).load_weights(*args, **kwargs)
    for layer in tree.layers_in(model):
        if not isinstance(layer, QuantizeWrapper):
            store: dict[str, Any] = {}
            copier(layer).save_own_variables(store)
            if quantizer := quantizer_of(layer):  # The layer keeps its formats.
                store[saved_formats.KEY] = saved_formats.as_array(quantizer)
            layer.load_own_variables({key: np.asarray(value) for key, value in store.items()})
            for weight in quantizer.weights if quantizer else ():
                weight.restart(weight.unrounded(), bool(quantizer and quantizer.plan.is_measured))
