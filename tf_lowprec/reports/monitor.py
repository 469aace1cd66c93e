"""The callback that shows where precision runs out."""

import os
import statistics
import warnings
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec.convert.class_count import checked_alpha
from tf_lowprec.convert.survey import find_heads
from tf_lowprec.measure import findings, limits
from tf_lowprec.measure.effects import rounding_layers
from tf_lowprec.measure.probe import Probe, attached
from tf_lowprec.measure.watch import Watch
from tf_lowprec.reports import plot

_ENOUGH_SAMPLES = 3
_ADVICE = {
    "softmax_bias": (
        "the classifier's rounded softmax gradient is biased by {value:.2f}, above alpha={alpha}. "
        "Widen it with the ClassifierBitWidth callback, or in `overrides`."
    ),
    "gradient_bias": (
        "rounding biases the gradient by up to {value:.2f} of its size. Give these layers "
        "gradients with rounding='dithered', or more gradient bits."
    ),
    "update_lost": (
        "up to {value:.0%} of the weight updates are lost to rounding. "
        "Use the lazy update (lazy=True), or more weight or accumulator bits."
    ),
    "gradients_lost": "up to {value:.0%} of the gradient rounds to zero. {cure}",
    "activations_lost": "up to {value:.0%} of the input rounds to zero. {cure}",
}


class PrecisionMonitor(keras.callbacks.Callback):
    """Measures each layer's rounding during `fit`, and warns when a layer is starved.

    Every `interval` steps, a second copy of the training step runs in place of the first. It does
    the same arithmetic and also takes the measurements.

    >>> model = keras.Sequential([keras.Input((4,)), keras.layers.Dense(3, name="head")])
    >>> x = np.random.default_rng(0).normal(size=(32, 4))
    >>> model, monitor = lp.quantize_model(model), lp.PrecisionMonitor(interval=2)
    >>> model.compile(lp.LazySGD(), "mse")
    >>> _ = model.fit(x, x[:, :3], batch_size=8, callbacks=[monitor], verbose=0)
    >>> [(record["step"], record["layer"]) for record in monitor.records]
    [(0, 'head'), (2, 'head')]

    Args:
        log_dir: Where to write TensorBoard summaries, if anywhere.
        interval: Steps between samples.
        alpha: The bias of a classifier's softmax gradient above which to warn.

    Attributes:
        records: A dict per layer and sample: `step`, `layer` and the measurements.
    """

    def __init__(
        self,
        log_dir: str | os.PathLike[str] | None = None,
        *,
        interval: int = 100,
        alpha: float = 0.5,
    ) -> None:
        super().__init__()
        if isinstance(interval, bool) or not isinstance(interval, int) or interval < 1:
            raise ValueError(f"`interval` must be a positive int. Received: interval={interval!r}")
        self.log_dir, self.interval, self.alpha = log_dir, interval, checked_alpha(alpha)
        self.records: list[dict[str, Any]] = []
        self._probes: dict[str, Probe] = {}
        self._plain_step: Any = None
        self._measuring_step: Any = None
        self._steps = 0

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draws the records with matplotlib, saves to `path` if given, and returns the figure."""
        if not self.records:
            raise ValueError("There is nothing to plot. Pass the monitor to `fit` first.")
        figure = plot.overview(self.records, self.alpha)
        if path is not None:
            figure.savefig(path, dpi=110)
        return figure

    def on_train_begin(self, logs: dict[str, float] | None = None) -> None:
        # A model from `quantize_model` watches itself, but one with hand-wrapped layers does not.
        self._watch = Watch.of(self.model)
        self._watch.looks, self._watch.held = True, []  # More can be said after a few samples.
        self._due, self._first_record = self._steps, len(self.records)
        self._warned: set[tuple[str, str]] = set()
        self._writer = (
            None if self.log_dir is None else tf.summary.create_file_writer(str(self.log_dir))
        )

    def on_train_batch_begin(self, batch: int, logs: dict[str, float] | None = None) -> None:
        # The first step builds a model that has no layers to measure yet.
        if self._steps >= self._due and (self.model.built or self._steps > 0):
            self._watch.instead = self._sample
        else:
            self._steps += self.model.steps_per_execution

    def on_train_end(self, logs: dict[str, float] | None = None) -> None:
        self._diagnose(minimum=1)
        self._watch.close()
        if self._writer is not None:
            self._writer.close()

    def _prepare(self) -> None:
        model = self.model
        heads = {id(h.layers[0]): h.classes for h in find_heads(model) if h.classes > 1}
        self._probes = {
            name: Probe(quantizer, heads.get(id(quantizer.layer), 0))
            for name, quantizer in rounding_layers(model)
        }
        if not self._probes:
            raise ValueError("PrecisionMonitor needs a quantized model. See `quantize_model`.")
        self._plain_step = self._watch.step
        model.make_train_function(force=True)
        self._measuring_step, self._watch.step = self._watch.step, self._plain_step

    def _sample(self, iterator: Any) -> Any:
        """Stands in for the model's training step, once."""
        if self._watch.step is not self._plain_step:
            self._prepare()
        for probe in self._probes.values():
            probe.start()
        with attached(self._probes.values()):
            logs = self._measuring_step(iterator)
        for name, probe in self._probes.items():
            self._record({"step": self._steps, "layer": name, **probe.result()})
        self._due = self._steps + self.interval
        self._steps += self.model.steps_per_execution
        self._diagnose(minimum=_ENOUGH_SAMPLES)
        if len(self.records) - self._first_record >= _ENOUGH_SAMPLES * len(self._probes):
            self._watch.release()
        return logs

    def _record(self, record: dict[str, Any]) -> None:
        self.records.append(record)
        if self._writer is None:
            return
        # `tf.summary.scalar` would need the tensorboard package.
        metadata = tf.compat.v1.SummaryMetadata(plugin_data={"plugin_name": "scalars"})
        with self._writer.as_default():
            for key, value in record.items():
                if isinstance(value, float):
                    tag = f"{key}/{record['layer']}"
                    tf.summary.write(tag, tf.constant(value), record["step"], metadata)
        self._writer.flush()

    def _diagnose(self, minimum: int) -> None:
        """Warns, once per layer and cause, when most samples of this `fit` are over the limit."""
        for key, advice in _ADVICE.items():
            limit = limits.IN_SAMPLES.get(key, self.alpha)
            samples: dict[str, list[float]] = {}
            for record in self.records[self._first_record :]:
                if record[key] is not None and (key, record["layer"]) not in self._warned:
                    samples.setdefault(record["layer"], []).append(record[key])
            typical = {n: statistics.median_low(v) for n, v in samples.items() if len(v) >= minimum}
            if starved := {name: value for name, value in typical.items() if value > limit}:
                self._warned |= {(key, name) for name in starved}
                cure = findings.cure(self.model, list(starved))
                cause = advice.format(value=max(starved.values()), alpha=self.alpha, cure=cure)
                warnings.warn(f"{', '.join(map(repr, starved))}: {cause}", stacklevel=2)
