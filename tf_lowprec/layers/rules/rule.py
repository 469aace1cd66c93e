"""The type of the entries in the table of rules."""

import dataclasses
from collections.abc import Callable
from typing import Any

from tf_lowprec.layers.call import Call
from tf_lowprec.layers.quantizer import LayerQuantizer


@dataclasses.dataclass(frozen=True)
class Rule:
    """Where one kind of layer is rounded.

    Attributes:
        takes: Whether a layer is of this kind.
        run: Runs the layer and returns its outputs.
        rounds: Whether the layer rounds something itself, and not only through its sublayers.
        also_in_float: Whether to use `run` even in a mode that rounds nothing.
    """

    takes: Callable[[LayerQuantizer], bool]
    run: Callable[[Call], Any]
    rounds: bool = True
    also_in_float: bool = False
