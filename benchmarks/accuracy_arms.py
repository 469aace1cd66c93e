"""The arithmetics that the accuracy benchmarks compare. INT8 runs on the integer engine."""

import argparse
from typing import Any

import keras

import tf_lowprec as lp

PRECISIONS = {"fp32": None, "per_channel": lp.Precision.per_channel(), "default": lp.Precision()}


def add_arguments(parser: argparse.ArgumentParser, seeds: list[int]) -> None:
    parser.add_argument("--arms", nargs="+", choices=PRECISIONS, default=["fp32", "per_channel"])
    parser.add_argument("--seeds", nargs="*", type=int, default=seeds)


def converted(model: keras.Model, arm: str, **options: Any) -> keras.Model:
    precision = PRECISIONS[arm]
    if precision is None:
        return model
    return lp.quantize_model(model, precision, engine="integer", **options)


def compiled(model: keras.Model, arm: str, learning_rate: Any) -> keras.Model:
    """`model` in the arm's arithmetic, with Adam. All arms get the same hyperparameters."""
    model = converted(model, arm)
    adam = keras.optimizers.Adam if arm == "fp32" else lp.LazyAdam
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(adam(learning_rate), loss, metrics=["accuracy"], jit_compile=False)
    return model
