"""Warns of weights whose shared exponent leaves some channels almost no bits."""

import warnings

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.formats.base import Format
from tf_lowprec.inspection import layouts

# A channel is starved if it stays below so many steps, and so far below the tensor's largest value.
_STEPS, _RATIO = 8, 1 / 8
# How often chance may put one channel of a freshly initialized tensor that low.
_BY_CHANCE = 1e-5
_LISTED = 8


def warn_of_starved_channels(layers: dict[str, tuple[keras.Layer, Format | None]]) -> None:
    """Takes float layers by name, each with the format that its weights are to have."""
    counts = {
        name: [_starved(layer, w, format) for w in _internals.own_weights(layer) if w.ndim > 1]
        for name, (layer, format) in layers.items()
        if format is not None
    }
    shares = {
        name: max(found, key=lambda pair: pair[0] / pair[1])
        for name, found in counts.items()
        if any(starved for starved, _ in found)
    }
    if not shares:
        return
    worst = sorted(shares, key=lambda name: -shares[name][0] / shares[name][1])
    listed = [f"{name!r} ({shares[name][0]} of {shares[name][1]})" for name in worst[:_LISTED]]
    listed += [repr(name) for name in worst[_LISTED:]]
    warnings.warn(
        f"One exponent for a whole weight leaves some of its channels three bits or fewer in "
        f"{', '.join(listed)}. Convert with the default recipe, as in `quantize_model(model)`, "
        f"which has an exponent for each channel. Or give these layers more weight bits in "
        f"`overrides`.",
        stacklevel=4,
    )


def _starved(layer: keras.Layer, weight: keras.Variable, format: Format) -> tuple[int, int]:
    """How many of the weight's channels are starved, and how many it has."""
    layout = layouts.of_weight(layer, weight)
    if format.exponent_shape(weight.shape, layout) != () or 0 in weight.shape:
        return 0, 1
    sizes = np.abs(np.asarray(weight.numpy(), np.float32))
    tops = sizes.max(tuple(axis for axis in range(sizes.ndim) if axis not in layout.channels))
    step = float(format.resolution(format.split(tf.constant(tops))))
    # In a normal or uniform draw, under 5 * r of the values lie below r times the largest.
    chance = (_BY_CHANCE / tops.size) ** (tops.size / sizes.size) / 5
    limit = min(_STEPS * step, float(tops.max()) * min(_RATIO, chance))
    return int(np.count_nonzero((tops > 0) & (tops < limit))), tops.size
