"""Makes several workers choose alike, although each measures its own batch on its own CPU."""

import numpy as np
import tensorflow as tf

from tf_lowprec import _internals


def largest(strategy: tf.distribute.Strategy, figures: list[float]) -> list[float]:
    """Returns the largest that any worker has found for each figure. All have to call this."""
    if not (figures and _internals.has_several_workers(strategy)):
        return figures
    own = tf.constant([figures], tf.float32)
    local = strategy.experimental_distribute_values_from_function(lambda _: own)
    return np.max(strategy.gather(local, axis=0), 0).tolist()
