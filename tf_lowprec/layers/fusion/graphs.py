"""Records the ops between the layers of a Functional or Sequential model, for the patterns."""

import functools
from collections.abc import Callable
from typing import Any

import keras

from tf_lowprec import _internals
from tf_lowprec.inspection import tree
from tf_lowprec.layers import hooks
from tf_lowprec.layers.fusion import record
from tf_lowprec.layers.fusion.recognition import has_weights, may_hold_patterns, patterns_for
from tf_lowprec.layers.quantizer import LayerQuantizer, quantizer_of


def hook_graph(graph: keras.Model) -> None:
    """Records the ops between the layers of a graph that has no quantizer of its own."""
    if "call" in vars(graph) or not may_hold_patterns(graph):
        return
    hooks.replace(graph, "call", _in_graph)
    for layer in graph.layers:
        is_bare = not (quantizer_of(layer) or isinstance(layer, _internals.StandsForLayer))
        if (
            is_bare
            and "call" not in vars(layer)
            and has_weights(layer)
            and not tree.is_graph(layer)
        ):
            hooks.replace(layer, "call", functools.partial(between_layers, None))


def _in_graph(own: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    if record.present() is not None:  # It is a part of a larger graph.
        return own(*args, **kwargs)
    return record.run(None, own, *args, **kwargs)


def between_layers(
    quantizer: LayerQuantizer | None, call: Callable[..., Any], /, *args: Any, **kwargs: Any
) -> Any:
    """Calls a layer apart from the present record. In a graph, the ops after it get its formats."""
    noted, outputs = record.present(), record.apart(call, *args, **kwargs)
    if noted is not None and noted.is_open_ended:
        noted.patterns = patterns_for(quantizer)
    return outputs
