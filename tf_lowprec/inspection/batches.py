"""Sample inputs, in any form that `model.predict` takes, as a list of batches."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import keras
import numpy as np
import tensorflow as tf

# A model's inputs, as one value or in any structure that `keras.tree` walks.
Batch: TypeAlias = "tf.Tensor | Sequence[Batch] | Mapping[str, Batch]"
Specs: TypeAlias = "tf.TensorSpec | Sequence[Specs] | Mapping[str, Specs]"
_MOST_BATCHES = 10_000
# An image with a larger value still has its pixels in 0..255.
_MOST_NORMALIZED = 32


def batches_of(inputs: Any, argument: str, size: int | None = None) -> list[Any]:
    """The inputs of each batch, without labels. Arrays are one batch, unless `size` is given."""
    if isinstance(inputs, keras.utils.PyDataset) and inputs.num_batches is not None:
        inputs = map(inputs.__getitem__, range(inputs.num_batches))
    if isinstance(inputs, tf.data.Dataset | keras.utils.PyDataset | Iterator):
        found = []
        for batch in inputs:
            found.append(keras.utils.unpack_x_y_sample_weight(batch)[0])
            if len(found) > _MOST_BATCHES:
                raise ValueError(
                    f"`{argument}` has over {_MOST_BATCHES:,} batches, and may never end. A few "
                    f"hundred samples are enough."
                )
    else:
        found = [inputs] if size is None else _cut(inputs, argument, size)
    if not found:
        raise ValueError(f"`{argument}` holds no samples.")
    return found


def _cut(inputs: Any, argument: str, size: int) -> list[Any]:
    if not all(hasattr(x, "shape") for x in keras.tree.flatten(inputs)) and isinstance(
        inputs, list
    ):
        inputs = np.asarray(inputs)
    arrays = [np.asarray(x) for x in keras.tree.flatten(inputs)]
    counts = {len(x) if x.ndim else None for x in arrays}
    if len(counts) != 1 or (count := counts.pop()) is None:
        raise ValueError(
            f"`{argument}` must be arrays with equally many samples, or a data set. Their shapes "
            f"are {[x.shape for x in arrays]}."
        )
    arrays = [x.astype("float32") if x.dtype == "float64" else x for x in arrays]
    return [
        keras.tree.pack_sequence_as(inputs, [tf.constant(x[start : start + size]) for x in arrays])
        for start in range(0, count, size)
    ]


def preprocessed(model: keras.Model, batch: Any) -> Any:
    """Puts a batch through a keras-hub task's preprocessor, if it is text or raw images."""
    if getattr(model, "preprocessor", None) is None or not hasattr(model, "preprocess_samples"):
        return batch
    leaves = [x for x in keras.tree.flatten(batch) if isinstance(x, tf.Tensor)]
    is_raw = any(x.dtype == tf.string for x in leaves)
    if isinstance(batch, tf.Tensor) and batch.ndim == 4 and len(model.inputs) == 1:
        fits = batch.shape.is_compatible_with(model.inputs[0].shape) and batch.dtype.is_floating
        is_raw = not fits or bool(tf.reduce_max(batch) > _MOST_NORMALIZED)
    if not is_raw:
        return batch
    return keras.utils.unpack_x_y_sample_weight(model.preprocess_samples(batch))[0]
