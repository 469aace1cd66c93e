"""Upgrades the configs of earlier formats."""

import json
from typing import Any

import numpy as np

from tf_lowprec.formats.precision import Precision


def plan(config: dict[str, Any]) -> dict[str, Any]:
    """Fills in the entries that a layer's plan has gained, with what their absence meant."""
    named = ["", *(key for key, _ in config["sublayers"])]
    empty: dict[str, Any] = dict.fromkeys(["tied", "reasons", "adaptive"], [])
    return (
        empty
        | {"named": named, "by_hand": True, "is_measured": False, "recomputes": False}
        | config
    )


def optimizer(config: dict[str, Any]) -> dict[str, Any]:
    """Drops the entry that chose the accumulators' start in formats 2 and 3."""
    return {name: value for name, value in config.items() if name != "spread_start"}


def widened_in(store: Any) -> list[tuple[int, Precision]]:
    """Reads what `ClassifierBitWidth` had widened, which a wrapper saved up to format 3.

    The layers go by their places among the converted ones inside the wrapper.
    """
    if "widened" not in set(store.keys()):
        return []
    listed = json.loads(np.asarray(store["widened"]).tobytes())
    return [(i, Precision.from_config(config)) for i, config in listed]
