"""The layers whose gradients nearest rounding would bias.

It drops small values, and some gradients consist of many small values of one sign: the batch terms
that normalization passes back, and those of the common outcome beside a rare one.
"""

from collections.abc import Iterator
from typing import Any

import keras

from tf_lowprec.convert import heads
from tf_lowprec.formats.precision import Precision
from tf_lowprec.measure.trace import Trace


def checked_dither(dither: Any) -> bool:
    if dither is not None and not (isinstance(dither, str) and dither == "auto"):
        raise ValueError(f"`dither` must be 'auto' or None. Received: dither={dither!r}")
    return dither is not None


def biased_layers(traced: Trace, found: list[heads.Head]) -> Iterator[keras.Layer]:
    yield from heads.feeders(traced)
    for head in found:
        if head.sigmoid or head.classes in (1, 2):
            yield from head.layers


def dithered(precision: Precision) -> Precision:
    weights, activations, gradients = precision.formats
    return Precision(weights, activations, gradients and gradients.unbiased())
