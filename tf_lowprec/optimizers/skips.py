"""The warning about updates that were dropped as non-finite."""

import warnings

import tensorflow as tf


class SkipWarning:
    """Warns about skipped updates: at the first one, then whenever their number has doubled."""

    def __init__(self) -> None:
        self._reported = 0

    def warn(self, total: int) -> None:
        if total > 2 * self._reported:
            self._reported = total
            warnings.warn(
                f"Skipped {total} variable updates so far because of non-finite gradients. Those "
                f"variables and their slots are unchanged; see `optimizer.skipped_updates`.",
                RuntimeWarning,
                stacklevel=2,
            )

    def warn_from_graph(self, total: tf.Tensor) -> None:
        tf.numpy_function(lambda count: self.warn(int(count)), [total], [])
