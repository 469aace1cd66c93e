"""Times competitors in turn, so that all of them meet the same machine."""

import queue
import statistics
import sys
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any

import tensorflow as tf


def medians(
    steps: Mapping[Any, Callable[[], Any]],
    seconds: float,
    clock: Callable[[], float] = time.perf_counter,
) -> dict[Any, float]:
    """The median time of each step, over rounds that take about `seconds` together."""
    for step in steps.values():
        step()
        step()
    times: dict[Any, list[float]] = {name: [] for name in steps}
    end = clock() + seconds
    while clock() < end or min(map(len, times.values())) < 3:
        for name, step in steps.items():
            start = clock()
            step()
            times[name].append(clock() - start)
    return {name: statistics.median(values) for name, values in times.items()}


def step_on(model: Any, batch: Any) -> "Stepper":
    """Makes a function that takes a step of a compiled model on this batch."""
    return Stepper(model, tf.data.Dataset.from_tensors(batch))


class Stepper:
    """Runs plain `model.fit` on repeated batches, and lets it take one step for each call.

    `fit` runs in a thread, and waits in a callback between its steps.
    """

    def __init__(self, model: Any, batches: tf.data.Dataset) -> None:
        self._orders: queue.Queue[bool] = queue.Queue()
        self._results: queue.Queue[Any] = queue.Queue()
        arguments = model, batches.repeat(), self._orders, self._results
        threading.Thread(target=_fit, args=arguments, daemon=True).start()

    def __call__(self) -> float:
        self._orders.put(True)
        if isinstance(result := self._results.get(), Exception):
            raise result
        return result

    def __del__(self) -> None:
        self._orders.put(False)


class _Done(Exception):
    """Ends a `fit` whose `Stepper` is gone."""


def _fit(model: Any, batches: tf.data.Dataset, orders: Any, results: Any) -> None:
    # Some rivals run on tf-keras, whose `fit` takes only its own callbacks.
    keras = sys.modules["tf_keras" if type(model).__module__.startswith("tf_keras") else "keras"]

    def after_a_step(_: int, logs: Any) -> None:
        results.put(float(logs["loss"]))
        if not orders.get():
            raise _Done

    pause = keras.callbacks.LambdaCallback(on_batch_end=after_a_step)
    try:
        if orders.get():
            model.fit(
                batches, steps_per_epoch=2**31 - 1, callbacks=[pause], shuffle=False, verbose=0
            )
    except Exception as error:
        results.put(error)
