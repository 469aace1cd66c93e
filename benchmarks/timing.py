"""Times competitors in turn, so that all of them meet the same machine."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import tensorflow as tf

from benchmarks.workloads import Workload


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


def best_of_each_arm(times: dict[str, float]) -> dict[str, float]:
    """The least time for each first word of the names."""
    arms = dict.fromkeys(name.split()[0] for name in times)
    return {arm: min(t for name, t in times.items() if name.split()[0] == arm) for arm in arms}


def training_step(keras: Any, model: Any, optimizer: Any, work: Workload, jit: bool) -> Any:
    """One whole step, as `fit` runs it."""
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(optimizer, loss, jit_compile=jit)
    return step_on(model, work.data())


def step_on(model: Any, batch: Any) -> Any:
    """Makes a function that takes a step of a compiled model on this batch."""
    model.make_train_function()
    batches = iter(tf.data.Dataset.from_tensors(batch).repeat())
    return lambda: float(model.train_function(batches)["loss"])
