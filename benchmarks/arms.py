"""The three ways to train a workload."""

from typing import Any

import keras

import tf_lowprec as lp
from benchmarks.timing import training_step
from benchmarks.workloads import Workload

ARMS = ("fp32", "integer", "simulated")


def model_for(arm: str, work: Workload) -> keras.Model:
    model = work.model(keras)
    return model if arm == "fp32" else lp.quantize_model(model, engine=arm)


def step_for(arm: str, work: Workload, jit: bool) -> Any:
    optimizer = (keras.optimizers.SGD if arm == "fp32" else lp.LazySGD)(1e-3, 0.9)
    return training_step(keras, model_for(arm, work), optimizer, work, jit)
