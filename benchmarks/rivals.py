"""Times another tool's INT8 training against its own FP32. Runs in that tool's environment."""

import json
import os
import sys
import types
from typing import Any

PACKAGES = {
    "tensorflow-model-optimization": [
        "tensorflow==2.22.0",
        "tf-keras==2.22.0",
        "tensorflow-model-optimization==0.8.1",
    ],
    "qkeras-v3": ["tensorflow==2.22.0", "keras==3.16.0", "qkeras-v3==1.3.0"],
}
WORKLOADS = ("mlp", "lenet")


def with_tfmot(work: Any) -> tuple[Any, Any]:
    import tensorflow_model_optimization as tfmot
    import tf_keras

    return tf_keras, tfmot.quantization.keras.quantize_model(work.model(tf_keras))


def with_qkeras(work: Any) -> tuple[Any, Any]:
    import keras
    import qkeras

    def quantized(cls: Any) -> Any:
        def make(*args: Any, activation: str | None = None, **kwargs: Any) -> Any:
            return cls(
                *args,
                activation=activation and qkeras.quantized_relu(8, 3),
                kernel_quantizer=qkeras.quantized_bits(8, 0, alpha=1),
                bias_quantizer=qkeras.quantized_bits(8, 0, alpha=1),
                **kwargs,
            )

        return make

    replaced = {"Dense": quantized(qkeras.QDense), "Conv2D": quantized(qkeras.QConv2D)}
    layers = types.SimpleNamespace(**{**vars(keras.layers), **replaced})
    return keras, work.model(
        types.SimpleNamespace(Input=keras.Input, Model=keras.Model, layers=layers)
    )


def main(tool: str, seconds: str) -> None:
    if tool != "qkeras-v3":
        os.environ["TF_USE_LEGACY_KERAS"] = "1"  # Before TensorFlow loads.
    from benchmarks import timing, workloads

    ratios = {}
    for name in WORKLOADS:
        work, steps = workloads.SPEED[name], {}
        for jit in (False, True):
            keras, quantized = (with_qkeras if tool == "qkeras-v3" else with_tfmot)(work)
            for arm, model in [("fp32", work.model(keras)), ("int8", quantized)]:
                optimizer = keras.optimizers.SGD(1e-3, 0.9)
                steps[f"{arm} {jit}"] = timing.training_step(keras, model, optimizer, work, jit)
        best = timing.best_of_each_arm(timing.medians(steps, float(seconds)))
        ratios[name] = best["int8"] / best["fp32"]
    print(json.dumps(ratios))


if __name__ == "__main__":
    main(*sys.argv[1:])
