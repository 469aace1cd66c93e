"""The time that a language model takes for each token that it generates."""

import json
import os
import subprocess
import tempfile
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import tf_lowprec as lp
from benchmarks import hub, stepping, timing
from benchmarks.tables import Rows, table

_PROMPT = "The history of the steam engine began when"


def _generator(model: Any, ids: np.ndarray) -> Callable[[], Any]:
    model.compile(sampler="greedy", jit_compile=False)
    return lambda: model.generate({"token_ids": ids, "padding_mask": ids > 0}, stop_token_ids=None)


def _in_llama_cpp(model: Any, tokens: int) -> float:
    """Exports the model, and returns the seconds for a token by llama.cpp's own benchmark."""
    from keras_hub.models import CausalLMPreprocessor

    program = Path(os.environ.get("LLAMA_CPP", ".venv-llama/bin"), "llama-bench")
    with tempfile.TemporaryDirectory(dir=stepping.ROOT) as folder:
        path, name = Path(folder, "model.gguf"), f"hf://{hub.LANGUAGE_MODELS['smollm2']}"
        model.preprocessor = CausalLMPreprocessor.from_preset(name)
        lp.export_gguf(model, path, source=name)
        options = f"-p 0 -n {tokens} -r 3 -t {os.cpu_count()} -o json".split()
        return 1 / json.loads(subprocess.check_output([program, "-m", path, *options]))[0]["avg_ts"]


@table(["128"], ["fp32", "int8", "llama.cpp"], ["512"])
def generation(work: str, options: Namespace) -> Rows:
    """Greedy `generate` on SmolLM2-135M, from a short prompt up to so many tokens."""
    source, prompt = hub.language_model("smollm2"), hub.token_ids("smollm2", _PROMPT)
    models, tokens = {"fp32": source, "int8": lp.quantize_model(source)}, int(work) - len(prompt)
    ids = np.int32([prompt + [0] * tokens])
    runs = {arm: _generator(models[arm], ids) for arm in options.arms if arm in models}
    times = {arm: each / tokens for arm, each in timing.medians(runs, options.seconds).items()}
    if "llama.cpp" in options.arms:
        times["llama.cpp"] = _in_llama_cpp(models["int8"], tokens)
    shown = {arm: round(1000 * each, 1) for arm, each in times.items()}
    for arm, own in shown.items():
        yield {"arm": arm, "a token, ms": f"{own} ({own / shown[options.arms[0]]:.2f})"}
