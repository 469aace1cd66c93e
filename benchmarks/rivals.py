"""The steps of other tools for INT8 training, for an environment that has one of them."""

import functools
import importlib
import time
import types
from typing import Any

from benchmarks import timing, workloads


def _qkeras_model(keras: Any, work: workloads.Workload) -> Any:
    import qkeras

    def layer(cls: Any, *args: Any, activation: str | None = None, **kwargs: Any) -> Any:
        weights = {
            f"{k}_quantizer": qkeras.quantized_bits(8, 0, alpha=1) for k in ("kernel", "bias")
        }
        return cls(
            *args, activation=activation and qkeras.quantized_relu(8, 3), **weights, **kwargs
        )

    ours = {
        name: functools.partial(layer, getattr(qkeras, f"Q{name}")) for name in ("Dense", "Conv2D")
    }
    layers = types.SimpleNamespace(**vars(keras.layers) | ours)
    return work.model(types.SimpleNamespace(Input=keras.Input, Model=keras.Model, layers=layers))


def start(name: str, arm: str) -> tuple[Any, float]:
    """An arm is `tfmot` or `qkeras`, with `_fp32` for its baseline and `_xla` for XLA."""
    keras = importlib.import_module("tf_keras" if arm.startswith("tfmot") else "keras")
    work = workloads.SPEED[name]
    model, built = work.model(keras), time.perf_counter()
    if "fp32" not in arm and arm.startswith("tfmot"):
        tfmot = importlib.import_module("tensorflow_model_optimization")
        model = tfmot.quantization.keras.quantize_model(model)
    elif "fp32" not in arm:
        model = _qkeras_model(keras, work)
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(keras.optimizers.SGD(1e-3, 0.9), loss, jit_compile=arm.endswith("_xla"))
    return timing.step_on(model, work.data()), built
