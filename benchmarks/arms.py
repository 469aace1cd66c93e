"""The ways to train a workload."""

from typing import Any

import keras

import tf_lowprec as lp
from benchmarks.timing import training_step
from benchmarks.workloads import Workload

ARMS = ("fp32", "integer", "simulated")
_PRODUCTS = keras.layers.Dense, keras.layers.Conv2D, keras.layers.DepthwiseConv2D


def converted(arm: str, model: keras.Model) -> keras.Model:
    """`default` is the bare call, and `integer` and `simulated` take the paper's recipe.

    `fused` rounds nothing. It is FP32 with the native normalization, ReLU and update.
    """
    if arm == "fused":
        kinds = {type(layer) for layer in model.layers if isinstance(layer, _PRODUCTS)}
        return lp.quantize_model(model, lp.Precision(), overrides=dict.fromkeys(kinds))
    if arm == "default":
        return lp.quantize_model(model)
    return model if arm == "fp32" else lp.quantize_model(model, lp.Precision(), engine=arm)


def model_for(arm: str, work: Workload) -> keras.Model:
    return converted(arm, work.model(keras))


def step_for(arm: str, model: keras.Model, work: Workload, jit: bool = False) -> Any:
    optimizer = (keras.optimizers.SGD if arm == "fp32" else lp.LazySGD)(1e-3, 0.9)
    return training_step(keras, model, optimizer, work, jit)
