"""A converted layer's own variables in a weights file.

The weights come first, in the layer's order, as floats or as mantissas. Any other state follows,
then the exponents of the mantissas, and last the seed of stochastic rounding.
"""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.formats.base import Encoded
from tf_lowprec.layers import hooks, lora, parts, saved_formats
from tf_lowprec.layers.quantizer import SEED, LayerQuantizer
from tf_lowprec.weights.accumulator import Held
from tf_lowprec.weights.integer import IntegerWeight
from tf_lowprec.weights.variables import Weight


def save(quantizer: LayerQuantizer, own: Callable[[Any], None], store: Any) -> None:
    """Writes the layer's variables as they are stored, so that they come back exactly."""
    if quantizer.saves_floats:
        quantizer.saves_floats = False
        return own(store)
    if quantizer.layer in quantizer.models:
        parts.mark(quantizer.layer, as_floats=False)  # All layers are saved with the model.
    if _lists_everything(quantizer):
        variables = _variables(quantizer)
        integers = {i: v for i, v in enumerate(variables) if isinstance(v, IntegerWeight)}
        stored = [v.mantissa if i in integers else v for i, v in enumerate(variables)]
        stored += [weight.exponent for weight in integers.values()]
        for i, variable in enumerate(stored + [quantizer.seed] * (quantizer.seed is not None)):
            _internals.write(store, str(i), variable)
        for i, weight in integers.items():
            for key, part in zip(_accumulator_keys(i), weight.accumulated() or (), strict=False):
                store[key] = part.numpy()
        if lora.is_enabled(quantizer.layer):
            store[lora.SCALE] = np.float64(lora.scale_of(quantizer.layer))
    else:
        own(store)
        if quantizer.seed is not None:
            store[SEED] = quantizer.seed.numpy()
    if quantizer.reason or quantizer.weights:
        store[saved_formats.KEY] = saved_formats.as_array(quantizer)


def load(quantizer: LayerQuantizer, own: Callable[[Any], None], store: Any) -> None:
    """Reads what `save` wrote, in any formats, or what a float layer has saved."""
    layer, keys = quantizer.layer, list(store.keys())
    if quantizer.weights and not keys:
        raise ValueError(
            f"The file holds nothing for {layer.name!r}. If it is a float model's, load it "
            f"before wrapping the layers, or into a model from `quantize_model`."
        )
    ours = {key: np.asarray(store[key]) for key in keys if key.startswith(hooks.PREFIX)}
    if ours:
        store = {key: store[key] for key in keys if key not in ours}
    quantizer.has_read_record = has_record = saved_formats.KEY in ours
    if has_record:
        saved_formats.adopt_record(quantizer, ours[saved_formats.KEY].tobytes())
    if SEED in ours and quantizer.seed is not None:
        quantizer.seed.assign(ours[SEED])
    if not (quantizer.weights or quantizer.seed is not None) or not _saves_as_keras(quantizer):
        return own(store)
    if hasattr(layer, "enable_lora") and layer.built:
        store = lora.fitted(layer, store)
    if (found := _paired(quantizer, store)) is None:
        return own(store)  # The file is for another layer, which Keras's error explains.
    rounded = [(v, saved) for v, saved in found if quantizer.owns(v) and v.format is not None]
    saved_formats.adopt_values(quantizer, _deciding(rounded), has_record)
    for i, (variable, saved) in enumerate(found):
        if isinstance(variable, Weight):
            held = [tf.constant(ours[key]) for key in _accumulator_keys(i) if key in ours]
            saved_formats.load(variable, saved, Held(*held) if held else None)
        else:
            variable.assign(saved.values)


def _deciding(saved: list[tuple[Weight, Encoded]]) -> list[tuple[Weight, Encoded]]:
    """Picks the weights that show the format: the integers, if there are any."""
    return [pair for pair in saved if pair[1].exponent is not None] or saved


def _paired(quantizer: LayerQuantizer, store: Any) -> list[tuple[Any, Encoded]] | None:
    """Pairs each variable with what the file holds for it. `None` if the counts do not fit."""
    keys, variables = set(store.keys()), _variables(quantizer)
    if keys != set(map(str, range(len(keys)))) or len(keys) < len(variables):
        return None
    arrays = [tf.convert_to_tensor(store[str(i)][()]) for i in range(len(keys))]
    found, rest = [], arrays[len(variables) :]
    for variable, values in zip(variables, arrays, strict=False):
        if isinstance(variable, Weight) and values.dtype.is_integer and rest:
            found.append((variable, Encoded(values, rest.pop(0))))
        elif isinstance(variable, Weight) and not values.dtype.is_floating:
            return None
        else:
            found.append((variable, Encoded(tf.cast(values, variable.dtype))))
        saved_formats.check_shape(*found[-1])
    if rest and quantizer.seed is not None:
        found.append((quantizer.seed, Encoded(rest.pop(0))))
    return None if rest else found


def _accumulator_keys(index: int) -> list[str]:
    return [f"{hooks.PREFIX}accumulator_{index}_{name}" for name in Held._fields]


def _variables(quantizer: LayerQuantizer) -> list[keras.Variable]:
    return _internals.own_weights(quantizer.layer) + _internals.own_state(quantizer.layer)


def _lists_everything(quantizer: LayerQuantizer) -> bool:
    """Whether to save all variables in place of the layer's own choice.

    Dense and its kin save a fixed list of attributes, as floats and without the seed. They also
    merge LoRA's adapters into the kernel, which would leave the grid.
    """
    has_more = quantizer.stores_integers or quantizer.seed is not None
    return (has_more or lora.is_enabled(quantizer.layer)) and _saves_as_keras(quantizer)


def _saves_as_keras(quantizer: LayerQuantizer) -> bool:
    return type(quantizer.layer).save_own_variables.__module__.startswith("keras.")
