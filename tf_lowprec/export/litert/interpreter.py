"""Runs a file in LiteRT's interpreter."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from ai_edge_litert.interpreter import Interpreter

from tf_lowprec.export.serving_function import SIGNATURE
from tf_lowprec.export.trial import Arrays


def answers(content: bytes, requests: list[Arrays]) -> Iterator[Arrays]:
    """Answers each request. Quantized inputs and outputs are given and returned as floats."""
    try:
        run = Interpreter(model_content=content).get_signature_runner(SIGNATURE)
        inputs, outputs = run.get_input_details(), run.get_output_details()
        for request in requests:
            answer = run(**{name: _quantized(x, inputs[name]) for name, x in request.items()})
            yield {name: _dequantized(y, outputs[name]) for name, y in answer.items()}
    except (RuntimeError, ValueError) as failure:
        raise ValueError(f"LiteRT cannot run the converted file: {failure}") from failure


def _quantized(x: np.ndarray, details: dict[str, Any]) -> np.ndarray:
    (scale, zero), dtype = details["quantization"], details["dtype"]
    if not scale:
        return x
    return np.clip(np.rint(x / scale) + zero, np.iinfo(dtype).min, np.iinfo(dtype).max).astype(
        dtype
    )


def _dequantized(y: np.ndarray, details: dict[str, Any]) -> np.ndarray:
    scale, zero = details["quantization"]
    return (y.astype(np.float32) - zero) * scale if scale else y
