"""What each width of a layer's weights costs, and the order in which to give up bits.

The squared output errors that layers cause roughly add up, and each is roughly in proportion to the
squared error of the layer's weights. So its error at one width gives its cost at every width.
"""

import dataclasses
import heapq
import math

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend.rounding import on_grid
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.inspection import layouts

WIDEST, NARROWEST = 16, 2
TRIED_WIDTH = 8


@dataclasses.dataclass(eq=False)
class Candidate:
    """A layer of a throwaway float model. It may have no fewer than `least` bits."""

    name: str
    layer: keras.Layer
    weights: list[keras.Variable]
    least: int = NARROWEST

    def __post_init__(self) -> None:
        self.values = [tf.identity(weight) for weight in self.weights]
        self.size = sum(math.prod(weight.shape) for weight in self.weights)

    @property
    def widths(self) -> range:
        return range(max(WIDEST, self.least), self.least - 1, -1)

    def rounded(self, bits: int) -> list[tf.Tensor]:
        format = DynamicFixedPoint(bits, per="channel")
        return [
            on_grid(value, format, layout=layouts.of_weight(self.layer, weight))
            for weight, value in zip(self.weights, self.values, strict=True)
        ]

    def put(self, values: list[tf.Tensor], copy: keras.Layer) -> None:
        """Assigns values to the weights of a copy of the layer."""
        places = {id(weight): i for i, weight in enumerate(_internals.own_weights(self.layer))}
        targets = _internals.own_weights(copy)
        for weight, value in zip(self.weights, values, strict=True):
            targets[places[id(weight)]].assign(value)

    def costs(self, error: float) -> dict[int, float]:
        """Estimates the squared error of the outputs at each width, from that at `TRIED_WIDTH`."""

        def noise(bits: int) -> float:
            pairs = zip(self.rounded(bits), self.values, strict=True)
            return sum(float(tf.reduce_sum(tf.square(a - b))) for a, b in pairs) + 1e-30

        gain = np.nan_to_num(error, nan=1e6) ** 2 / noise(TRIED_WIDTH)
        return {bits: gain * noise(bits) for bits in self.widths}


def narrowings(costs: dict[Candidate, dict[int, float]]) -> list[tuple[Candidate, int]]:
    """Steps of one bit from the widest, the one with the least cost for each saved bit first."""

    def step(place: int, layer: Candidate, bits: int) -> tuple[float, int, Candidate, int]:
        return (costs[layer][bits - 1] - costs[layer][bits]) / layer.size, place, layer, bits - 1

    queue = [step(i, x, x.widths[0]) for i, x in enumerate(costs) if len(x.widths) > 1]
    heapq.heapify(queue)
    steps = []
    while queue:
        _, place, layer, bits = heapq.heappop(queue)
        steps.append((layer, bits))
        if bits > layer.least:
            heapq.heappush(queue, step(place, layer, bits))
    return steps
