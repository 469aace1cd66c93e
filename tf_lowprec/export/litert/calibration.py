"""Calibration inputs, from whatever `model.predict` takes to requests of one sample."""

from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec.export import signature
from tf_lowprec.export.trial import Arrays

_ARGUMENT = "calibration_inputs"
_MOST_BATCHES = 10_000


def batches(inputs: Any) -> list[Any]:
    """The inputs of each batch, without labels."""
    if isinstance(inputs, keras.utils.PyDataset) and inputs.num_batches is not None:
        inputs = map(inputs.__getitem__, range(inputs.num_batches))
    if isinstance(inputs, tf.data.Dataset | keras.utils.PyDataset | Iterator):
        found = []
        for batch in inputs:
            found.append(keras.utils.unpack_x_y_sample_weight(batch)[0])
            if len(found) > _MOST_BATCHES:
                raise ValueError(
                    f"`{_ARGUMENT}` has over {_MOST_BATCHES:,} batches, and may never end. A few "
                    f"hundred samples are enough."
                )
    else:
        found = [inputs]
    if not found:
        raise ValueError(f"`{_ARGUMENT}` holds no samples.")
    return found


def samples(specs: Any, batches: list[Any]) -> list[Arrays]:
    """Requests of one sample each, or of as many as the model's batch is fixed at."""
    flat, found = keras.tree.flatten(specs), []
    size = next((spec.shape[0] for spec in flat if spec.shape.rank and spec.shape[0]), 1)
    free = [tf.TensorSpec([None, *spec.shape[1:]], spec.dtype, spec.name) for spec in flat]
    for batch in batches:
        arrays = signature.request(keras.tree.pack_sequence_as(specs, free), batch, _ARGUMENT)
        counts = {name: len(x) for name, x in arrays.items()}
        if len(set(counts.values())) > 1:
            raise ValueError(f"`{_ARGUMENT}` has different numbers of samples: {counts}")
        for name, x in arrays.items():
            if x.dtype.kind == "f" and not np.isfinite(x).all():
                raise ValueError(f"`{_ARGUMENT}` for {name!r} holds NaN or infinity.")
        starts = range(0, min(counts.values()) - size + 1, size)
        found += [{name: x[i : i + size] for name, x in arrays.items()} for i in starts]
    if not found:
        raise ValueError(f"`{_ARGUMENT}` holds no samples, or fewer than a batch of {size}.")
    return found
