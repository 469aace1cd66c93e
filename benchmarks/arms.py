"""The arithmetics that the benchmarks compare. `int8` is the bare call."""

from typing import Any

import keras

import tf_lowprec as lp

_PRODUCTS = keras.layers.Dense, keras.layers.Conv2D, keras.layers.DepthwiseConv2D


def _microscaling(element: str, rounding: str = "nearest") -> lp.Precision:
    return lp.Precision(*[lp.Microscaling(element, rounding)] * 3)


RECIPES = {
    "paper": lp.Precision(),
    "simulated": lp.Precision(),
    "fused": lp.Precision(),  # It rounds nothing: FP32 with the native normalization and update.
    "per_channel": lp.Precision.per_channel(),
    "outliers": lp.Precision.with_outliers(),
    "mxint8": _microscaling("int8"),
    "mxfp8": _microscaling("fp8_e4m3"),
    "mxfp4": _microscaling("fp4_e2m1"),
    "mxfp4_stochastic": _microscaling("fp4_e2m1", "stochastic"),
    "mxfp4_lazy": _microscaling("fp4_e2m1"),
}
_WITHOUT_LAZY_UPDATE = ("mxfp4", "mxfp4_stochastic")


def is_float(arm: str) -> bool:
    return "fp32" in arm or arm == "mixed_bfloat16"


def converted(model: keras.Model, arm: str, **options: Any) -> keras.Model:
    if is_float(arm):
        return model
    if arm in ("int8", "on_batch"):
        return lp.quantize_model(model, **options)
    if arm == "fused":
        kinds = {type(layer) for layer in model.layers if isinstance(layer, _PRODUCTS)}
        options["overrides"] = dict.fromkeys(kinds)
    engine = "simulated" if arm == "simulated" else "auto"
    return lp.quantize_model(model, RECIPES[arm], engine=engine, **options)


def with_adam(model: keras.Model, arm: str, learning_rate: Any, **options: Any) -> keras.Model:
    """Compiles `model` with Adam, and converts it. All arms get the same hyperparameters.

    Conversion makes that Adam `LazyAdam.compact`. The block formats take plain `LazyAdam`.
    """
    options |= {"loss": keras.losses.SparseCategoricalCrossentropy(True), "jit_compile": False}
    model.compile(keras.optimizers.Adam(learning_rate), **options)
    model = converted(model, arm)
    if arm.startswith("mx"):
        model.compile(lp.LazyAdam(learning_rate, lazy=arm not in _WITHOUT_LAZY_UPDATE), **options)
    return model


def with_sgd(model: keras.Model, arm: str) -> keras.Model:
    """Converts `model`, and compiles it with momentum."""
    model, sgd = converted(model, arm), keras.optimizers.SGD if is_float(arm) else lp.LazySGD
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(sgd(1e-3, 0.9), loss, jit_compile=arm.endswith("_xla"))
    return model
