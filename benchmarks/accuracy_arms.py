"""The arithmetics that the accuracy benchmarks compare. `int8` is the bare call."""

import argparse
import dataclasses
from typing import Any

import keras

import tf_lowprec as lp

PER_CHANNEL = lp.Precision.per_channel()


def _microscaling(element: str, rounding: str = "nearest") -> lp.Precision:
    return lp.Precision(*[lp.Microscaling(element, rounding)] * 3)


PRECISIONS = {
    "per_channel": PER_CHANNEL,
    "outliers": lp.Precision.with_outliers(),
    "examples": lp.Precision.with_outliers(),  # With `example_inputs`.
    "paper": lp.Precision(),
    "wide_front": PER_CHANNEL,  # With 16-bit activations in the first `FRONT` layers with a kernel.
    "mxint8": _microscaling("int8"),
    "mxfp8": _microscaling("fp8_e4m3"),
    "mxfp4": _microscaling("fp4_e2m1"),
    "mxfp4_stochastic": _microscaling("fp4_e2m1", "stochastic"),
    "mxfp4_lazy": _microscaling("fp4_e2m1"),
}
WITHOUT_LAZY_UPDATE = ("mxfp4", "mxfp4_stochastic")
ARMS = ("fp32", "int8", *PRECISIONS)
FRONT = 6


def add_arguments(parser: argparse.ArgumentParser, seeds: list[int]) -> None:
    parser.add_argument("--arms", nargs="+", choices=ARMS, default=["fp32", "int8"])
    parser.add_argument("--seeds", nargs="*", type=int, default=seeds)


def converted(model: keras.Model, arm: str, examples: Any = None, **options: Any) -> keras.Model:
    if arm not in PRECISIONS:
        return model if arm == "fp32" else lp.quantize_model(model, **options)
    precision = PRECISIONS[arm]
    if arm == "examples":
        options["example_inputs"] = examples
    if arm == "wide_front":
        wide = dataclasses.replace(precision, activations=lp.DynamicFixedPoint(16, per="row"))
        names = [layer.name for layer in model.layers if hasattr(layer, "kernel")]
        options["overrides"] = dict.fromkeys(names[:FRONT], wide)
    return lp.quantize_model(model, precision, engine="integer", **options)


def compiled(model: keras.Model, arm: str, learning_rate: Any, examples: Any = None) -> keras.Model:
    """Compiles `model` with Adam, and converts it. All arms get the same hyperparameters.

    Conversion makes that Adam `LazyAdam.compact`. The block formats take plain `LazyAdam`.
    """
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    options: Any = {"loss": loss, "metrics": ["accuracy"], "jit_compile": False}
    model.compile(keras.optimizers.Adam(learning_rate), **options)
    model = converted(model, arm, examples)
    if arm.startswith("mx"):
        model.compile(lp.LazyAdam(learning_rate, lazy=arm not in WITHOUT_LAZY_UPDATE), **options)
    return model
