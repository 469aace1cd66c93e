"""The callback that enforces the class-count rule."""

import contextlib
import warnings

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.convert.class_count import checked_alpha, classifier_bits, widened
from tf_lowprec.convert.survey import find_heads
from tf_lowprec.inspection import kinds
from tf_lowprec.inspection.batches import Batch
from tf_lowprec.layers import route
from tf_lowprec.layers.quantizer import FOR_CLASSES, quantizer_of
from tf_lowprec.measure.trace import trace
from tf_lowprec.measure.watch import Watch
from tf_lowprec.optimizers.start import restart_accumulators

_ACTIONS = ("widen", "raise", "warn")


class ClassifierBitWidth(keras.callbacks.Callback):
    """Checks, when training begins, that every classifier has the bits that its classes need.

    `quantize_model` has applied the rule already. This covers hand-wrapped and reloaded models.

    >>> head = lp.QuantizeWrapper(keras.layers.Dense(1000, "softmax"), lp.Precision())
    >>> model = keras.Sequential([keras.Input((4,)), head])
    >>> model.compile(lp.LazySGD(), "sparse_categorical_crossentropy", run_eagerly=True)
    >>> _ = model.fit(np.ones((2, 4)), np.arange(2), callbacks=[lp.ClassifierBitWidth()], verbose=0)
    >>> print(head.precision)
    int16 / int16 / int16

    Args:
        alpha: The rule's tolerance. See `classifier_bits`.
        action: What to do about a narrow classifier: `"widen"`, `"raise"` or `"warn"`.
    """

    def __init__(self, alpha: float = 0.5, action: str = "widen") -> None:
        super().__init__()
        if action not in _ACTIONS:
            raise ValueError(f"`action` must be one of {_ACTIONS}. Received: action={action!r}")
        self.alpha = checked_alpha(alpha)
        self.action = action

    def on_train_begin(self, logs: dict[str, float] | None = None) -> None:
        self._watch = None
        if self.model.built or not kinds.has_call(self.model):
            self._enforce()
        else:
            self._watch = Watch.of(self.model)
            self._watch.before.append(self._build_first)

    def on_train_end(self, logs: dict[str, float] | None = None) -> None:
        if self._watch is not None:
            self._watch.close()

    def _build_first(self, batch: Batch) -> None:
        x, _, _ = keras.utils.unpack_x_y_sample_weight(batch)
        with contextlib.suppress(ValueError):  # The step itself will say what is wrong.
            trace(self.model, inputs=keras.tree.map_structure(tf.TensorSpec.from_tensor, x))
        self._enforce()

    def _enforce(self) -> None:
        changes = []
        for head in find_heads(self.model):
            for quantizer in filter(None, map(quantizer_of, head.layers)):
                wide = widened(quantizer.precision, head.classes, self.alpha)
                if wide == quantizer.precision or not route.rounds(quantizer) or head.classes < 2:
                    continue
                problem = (
                    f"Classifier {quantizer.layer.name!r} has {head.classes} classes, which need "
                    f"{classifier_bits(head.classes, self.alpha)} bits, "
                    f"and runs at {quantizer.precision}."
                )
                fix = (
                    f"Convert with `quantize_model(..., classifier='auto')`, or wrap it at {wide}."
                )
                if self.action == "warn":
                    warnings.warn(f"{problem} {fix}", stacklevel=2)
                elif self.action == "raise":
                    raise ValueError(f"{problem} {fix}")
                else:
                    changes.append((quantizer, wide))
        for quantizer, wide in changes:
            quantizer.reformat(wide, FOR_CLASSES)
            restart_accumulators(self.model.optimizer, quantizer.weights)
        if changes:  # A model with layers that were wrapped by hand has not heard of it.
            _internals.forget_traces(self.model)
