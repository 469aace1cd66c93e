"""Finds a layer's LoRA adapters, and loads weights that were saved with other LoRA settings.

Keras saves a LoRA layer as one merged kernel, which loads with any settings. A merged kernel would
leave the grid, so a converted layer saves its adapters apart, and they are merged here when needed.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend.rounding import on_grid
from tf_lowprec.formats.base import Encoded
from tf_lowprec.weights.variables import weight_of

# The key under which a file holds `lora_alpha / lora_rank`.
SCALE = "lora_scale"
# If rounding to nearest keeps less than this share of the adapters' change, the merge dithers.
_ENOUGH = 0.9


def is_enabled(layer: keras.Layer) -> bool:
    return bool(getattr(layer, "lora_enabled", False))


def merges_as_keras(layer: keras.Layer) -> bool:
    """Whether the layer has adapters, which Keras's own `kernel` or `embeddings` merges."""
    getters = (getattr(type(layer), name, None) for name in ("kernel", "embeddings"))
    modules = [getter.fget.__module__ for getter in getters if isinstance(getter, property)]
    return is_enabled(layer) and bool(modules) and all(m.startswith("keras.") for m in modules)


def is_adapter(variable: keras.Variable) -> bool:
    return variable.name.startswith("lora_")


def kernel_and_adapters(layer: keras.Layer) -> list[Any]:
    """Returns a stock layer's kernel or table as it is stored, and then its adapters if it has any.

    With adapters, `layer.kernel` would merge them.
    """
    weights = _internals.own_weights(layer)
    return [w for w in weights if w.name in ("kernel", "embeddings") or is_adapter(w)]


def scale_of(layer: keras.Layer) -> float:
    """Returns the factor by which the layer multiplies the product of its two adapters."""
    return layer.lora_alpha / layer.lora_rank


def fitted(layer: keras.Layer, store: Any) -> Any:
    """Returns `store` as the layer would have saved it with its own LoRA settings.

    A store that has nothing to do with LoRA, or that is for another layer, comes back as it is.
    """
    weights = _internals.own_weights(layer)
    base = [w for w in weights if not is_adapter(w)]
    keys = set(store.keys())
    if not is_enabled(layer) and SCALE not in keys and len(keys) < len(base) + 2:
        return store
    saved = [np.asarray(store[str(i)]) for i in range(len(keys - {SCALE}))]
    adapters = _take_adapters(saved, base)
    values, rest = saved[: len(base)], saved[len(base) :]
    fits = [v.shape for v in values] == [w.shape for w in base]
    if not fits or not (adapters or is_enabled(layer)):
        return store

    own = list(filter(is_adapter, weights))
    scale = float(np.asarray(store[SCALE])) if SCALE in keys else None
    same_rank = [a.shape for a in adapters] == [w.shape for w in own]
    if not (same_rank and scale in (None, scale_of(layer))):
        if adapters:
            if values[0].dtype.kind == "i":  # The exponents of the mantissas follow all weights.
                values[0] = Encoded(*map(tf.constant, (values[0], rest.pop(0)))).decoded().numpy()
            values[0] = _merged(layer, base[0], values[0], adapters, scale)
        adapters = [np.zeros(w.shape, np.float32) for w in own]  # Keras resets them too.
    found = dict(zip(map(id, base + own), values + adapters, strict=True))
    return {str(i): value for i, value in enumerate([found[id(w)] for w in weights] + rest)}


def _take_adapters(saved: list[np.ndarray], base: Sequence[keras.Variable]) -> list[np.ndarray]:
    """Removes the two adapters from a layer's saved arrays and returns them, if there are any.

    They are neighbours, and follow the weights that the layer had when LoRA was enabled.
    """
    for i in range(1, min(len(base), len(saved) - 2) + 1):
        a, b = saved[i : i + 2]
        is_pair = (
            a.dtype.kind == b.dtype.kind == "f" and b.ndim == 2 and a.shape[-1:] == b.shape[:1]
        )
        if is_pair and (*a.shape[:-1], b.shape[1]) == base[0].shape:
            del saved[i : i + 2]
            return [a, b]
    return []


def _merged(
    layer: keras.Layer,
    variable: keras.Variable,
    kernel: np.ndarray,
    adapters: list[np.ndarray],
    scale: float | None,
) -> np.ndarray:
    """Returns `kernel + scale * a @ b` on the grid of `variable`."""
    if scale is None:
        warnings.warn(
            f"The file holds LoRA adapters for {layer.name!r} and does not say how they are "
            f"scaled, so they are merged as if `lora_alpha` were the rank, which is Keras's "
            f"default. If it was not, load the file into a model with the LoRA settings that it "
            f"was saved with, and save it again.",
            stacklevel=2,
        )
    merged = tf.constant(kernel + (1 if scale is None else scale) * np.matmul(*adapters), "float32")
    return rounded(variable, tf.constant(kernel), merged).numpy()


def rounded(variable: keras.Variable, kernel: tf.Tensor, merged: tf.Tensor) -> tf.Tensor:
    """Puts `merged`, which is `kernel` plus the adapters' change, on the grid of `variable`.

    The kernel lies on the grid, so rounding to nearest would drop every change below half a step.
    Where that is much of the change, dithering keeps it on average.
    """
    weight = weight_of(variable)
    if weight is None or weight.format is None:
        return merged
    nearest = on_grid(merged, weight.format, layout=weight.layout)
    if _keeps_less_than(_ENOUGH, kernel, merged, nearest):
        return on_grid(merged, weight.format.unbiased(), layout=weight.layout)
    return nearest


def _keeps_less_than(share: float, old: tf.Tensor, wanted: tf.Tensor, new: tf.Tensor) -> tf.Tensor:
    """Whether a tensor went less than `share` of the way from `old` towards `wanted`."""
    change = wanted - old
    change = tf.math.divide_no_nan(change, tf.reduce_max(tf.abs(change)))  # Squares may underflow.
    return tf.reduce_sum((new - old) * change) < share * tf.reduce_sum((wanted - old) * change)
