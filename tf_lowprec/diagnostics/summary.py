"""Each layer's formats, engine and stored bytes."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals, storage
from tf_lowprec.diagnostics.table import render
from tf_lowprec.formats.precision import FLOAT32, describe
from tf_lowprec.inspection import kinds, tree
from tf_lowprec.kernels import routes
from tf_lowprec.layers.rules import attention, blocked, integer
from tf_lowprec.layers.site import Site, site_of
from tf_lowprec.layers.wrapper import QuantizeWrapper, display_name
from tf_lowprec.native import library


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """`rows` has a dict for each layer, keyed by the table's column names."""

    rows: list[dict[str, Any]]
    _obstacle: str = ""  # Why no native kernel runs.

    @property
    def stored_bytes(self) -> int:
        return sum(row["bytes"] for row in self.rows)

    def __str__(self) -> str:
        obstacle = self._obstacle
        route = f"The slow route is in use, because {obstacle}.\n" if obstacle else ""
        return f"{render(self.rows)}\n{route}Stored: {self.stored_bytes:,} bytes"

    def __repr__(self) -> str:
        return f"<Summary of {len(self.rows)} layers, {self.stored_bytes:,} bytes>"


def summary(model: keras.Model, print_fn: Callable[[str], Any] | None = print) -> Summary:
    """Prints and returns a table of the layers, with the reason for anything left in float.

    Args:
        model: Any Keras model or layer.
        print_fn: Takes the text. `None` prints nothing.
    """
    rows, counted, obstacle = [], set(), library.obstacle_in(model)
    for ancestors, layer in tree.walk(model):
        variables = _internals.own_weights(layer) + _internals.own_state(layer)
        if isinstance(layer, QuantizeWrapper) or (tree.is_graph(layer) and not variables):
            continue
        site = site_of(layer)
        rounds = site is not None and site.rounds
        formats = site.precision if site and rounds else FLOAT32
        rows.append(
            {
                "layer": display_name(ancestors, layer),
                "type": type(layer).__name__,
                "weights": describe(site.weight_format if site else None) if variables else "-",
                "activations": describe(formats.activations),
                "gradients": describe(formats.gradients),
                "engine": _engine(site),
                "kernel": _kernel(site, may_be_native=not obstacle),
                "bytes": sum(stored_bytes(v) for v in variables if id(v) not in counted),
                "note": "; ".join(_notes(layer, site)),
            }
        )
        counted |= set(map(id, variables))
    result = Summary(rows, obstacle)
    if print_fn is not None:
        print_fn(str(result))
    return result


def stored_bytes(variable: keras.Variable) -> int:
    return math.prod(variable.shape) * tf.as_dtype(variable.dtype).size


def _engine(site: Site | None) -> str:
    if site is None or not site.rounds:
        return "-"
    return "integer" if site.stores_integers else "simulated"


def _kernel(site: Site | None, may_be_native: bool) -> str:
    """What multiplies the layer's operands in a training step."""
    if site is None or not site.rounds or site.normalizes:
        return "-"
    if kinds.is_projected_attention(site.layer):
        route = routes.NATIVE if may_be_native and attention.multiplies_natively(site) else None
    elif isinstance(site.layer, keras.layers.Embedding):
        return "lookup"
    else:
        route = integer.route_of(site, may_be_native)
    return f"native {library.core().tiles}" if route == routes.NATIVE else route or routes.FLOAT


def _notes(layer: keras.Layer, site: Site | None) -> Iterator[str]:
    if _internals.is_preprocessing(layer):
        yield "preprocessing is left in float"
    elif kinds.computes(layer) and (site is None or site.precision == FLOAT32):
        yield "left in float: overridden with None, or not wrapped"
    elif site is not None and site.normalizes and not site.rounds:
        yield "normalization runs in float: the next product rounds its input"
    elif site is not None and site.rounds:
        yield from _rounded_notes(layer, site)
    elif not layer.built and not isinstance(layer, keras.Model):
        yield "not built yet"
    elif isinstance(layer, keras.layers.RNN):
        yield "its cell is rounded at every time step" if site else "left in float with its cell"
    elif _internals.own_state(layer):
        yield "left in float: its weights were created as not trainable"
    elif tree.children(layer):
        yield "ops between its layers run in float"
    else:
        yield "no weights: runs in float between rounded layers"


def _rounded_notes(layer: keras.Layer, site: Site) -> Iterator[str]:
    if site.normalizes:
        yield "normalization keeps float parameters and statistics"
        return
    if unset := [name for name, format in vars(site.precision).items() if format is None]:
        yield f"its Precision leaves {' and '.join(unset)} in float"
    is_product = kinds.is_projected_attention(layer) or isinstance(layer, keras.layers.Embedding)
    if blocked.has_blocks(site) and not (is_product or blocked.PRODUCT.takes(site)):
        yield "its products are not known: blocks run along the channels in all of them"
    state = [v.name for v in _internals.own_state(layer) if not site.added(v)]
    if state:
        yield f"non-trainable state is not rounded: {', '.join(state)}"
    shared = map(storage.weight_of, _internals.own_weights(layer))
    if owners := {w.owner.layer.name for w in shared if w is not None and w.owner is not site}:
        yield f"shared weights have the format of {', '.join(sorted(owners))}"
    if (
        kinds.is_projected_attention(layer)
        and layer.built
        and not _internals.AttentionParts(layer).is_stock
    ):
        yield "custom attention: its probabilities stay in float"
    if site.plan.engine == "integer" and not site.stores_integers and integer.route_of(site):
        yield "no integer kernel is stored: floats on the grid are multiplied as mantissas"
    elif site.plan.engine == "integer":
        obstacle = integer.obstacle_at(site) or integer.product_obstacle(site.precision)
        yield from filter(None, [obstacle])
