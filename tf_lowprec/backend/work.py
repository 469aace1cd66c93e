"""Counts the multiply-adds of a single op that has run."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf


def multiply_adds(
    type: str, inputs: Sequence[Any], attribute: Callable[[str], Any], result: tf.Tensor
) -> tuple[int, int]:
    """Returns the op's multiply-adds on integers, and those on floats."""
    if not type.startswith(("Lowprec", "MatMul", "BatchMatMul", "Einsum", "Conv", "Depthwise")):
        return 0, 0
    shapes = [tuple(x.shape) if tf.is_tensor(x) else np.shape(x) for x in inputs]
    size = math.prod(result.shape)
    if type == "LowprecOutput":
        terms = math.prod(shapes[3][1:] if attribute("batched") else shapes[3])
        if attribute("transposed"):  # It spreads each value of its input.
            return math.prod(shapes[0]) * terms // shapes[0][-1], 0
        return size * terms // result.shape[-1], 0
    if type == "LowprecAttention":
        return (math.prod(shapes[0]) + size) * shapes[3][1], 0
    if "MatMul" in type:
        is_transposed = attribute("transpose_a") or attribute("adj_x")
        return 0, size * shapes[0][-2 if is_transposed else -1]
    if type == "Einsum" and len(shapes) == 2:
        first, *_, kept = tf.compat.as_str(attribute("equation")).replace("->", ",").split(",")
        letters = first.replace("...", "." * (len(shapes[0]) - len(first) + 3))
        summed = [n for a, n in zip(letters, shapes[0], strict=True) if a not in kept]
        return 0, size * math.prod(summed)
    if type.startswith("Depthwise"):
        return 0, size * math.prod(shapes[1][:-2])
    if type.startswith("Conv"):  # A transposed convolution spreads each value of its last input.
        count = math.prod(shapes[2]) if "Backprop" in type else size
        return 0, count * math.prod(shapes[1][:-1])
    return 0, 0
