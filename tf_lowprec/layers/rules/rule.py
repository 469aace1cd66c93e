"""What a rule is."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from tf_lowprec.layers.call import Call

if TYPE_CHECKING:
    from tf_lowprec.layers.site import Site


@dataclasses.dataclass(frozen=True)
class Rule:
    """Where one kind of layer is rounded.

    Attributes:
        takes: Whether a layer is of this kind.
        run: Runs the layer and returns its outputs.
        rounds: Whether the layer rounds something itself, and not only through its sublayers.
        also_in_float: Whether to use `run` even in a mode that rounds nothing.
    """

    takes: Callable[["Site"], bool]
    run: Callable[[Call], Any]
    rounds: bool = True
    also_in_float: bool = False
