"""Calibration inputs, from whatever `model.predict` takes to requests of one sample."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec.export import signature
from tf_lowprec.export.trial import Arrays
from tf_lowprec.inspection.batches import Specs

ARGUMENT = "calibration_inputs"


def samples(specs: Specs, batches: list[Any]) -> list[Arrays]:
    """Requests of one sample each, or of as many as the model's batch is fixed at."""
    flat, found = keras.tree.flatten(specs), []
    size = next((spec.shape[0] for spec in flat if spec.shape.rank and spec.shape[0]), 1)
    free = [tf.TensorSpec([None, *spec.shape[1:]], spec.dtype, spec.name) for spec in flat]
    for batch in batches:
        arrays = signature.request(keras.tree.pack_sequence_as(specs, free), batch, ARGUMENT)
        counts = {name: len(x) for name, x in arrays.items()}
        if len(set(counts.values())) > 1:
            raise ValueError(f"`{ARGUMENT}` has different numbers of samples: {counts}")
        for name, x in arrays.items():
            if x.dtype.kind == "f" and not np.isfinite(x).all():
                raise ValueError(f"`{ARGUMENT}` for {name!r} holds NaN or infinity.")
        starts = range(0, min(counts.values()) - size + 1, size)
        found += [{name: x[i : i + size] for name, x in arrays.items()} for i in starts]
    if not found:
        raise ValueError(f"`{ARGUMENT}` holds no samples, or fewer than a batch of {size}.")
    return found


def some(samples: list[Arrays], count: int) -> list[Arrays]:
    """At most `count` samples, drawn from all of them, because they may be sorted by class."""
    return [samples[i] for i in np.random.default_rng(0).permutation(len(samples))[:count]]
