"""A file brings its own formats: the record of them, and how a layer adopts them.

Widths depend on the weights that were measured. So a model that is built and converted in order to
be loaded may have other widths than the model that was saved.
"""

import dataclasses
import json
from collections.abc import Callable, Sequence
from typing import Any, cast

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec import _versioning
from tf_lowprec.compat import formats as unrecorded
from tf_lowprec.formats.base import Encoded
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.precision import Precision
from tf_lowprec.layers import hooks
from tf_lowprec.layers.quantizer import SEED, LayerQuantizer
from tf_lowprec.weights.accumulator import Held
from tf_lowprec.weights.integer import IntegerWeight
from tf_lowprec.weights.variables import Weight

KEY = hooks.PREFIX + "formats"
_OWNER = "record of a layer's formats"


def record_of(quantizer: LayerQuantizer) -> str:
    config = {"precision": quantizer.precision.get_config(), "reason": quantizer.reason}
    return json.dumps(_versioning.stamped(config))


def as_array(quantizer: LayerQuantizer) -> np.ndarray:
    """Returns the record as a weights file holds it."""
    return np.frombuffer(record_of(quantizer).encode(), np.uint8)


def adopt_record(quantizer: LayerQuantizer, record: str | bytes) -> None:
    """Takes the formats of a record. A layer keeps those that the user named for both models."""
    config = _versioning.checked(json.loads(record), _OWNER)
    kinds = {"precision": dict, "reason": str}
    _versioning.check_entries(config, _OWNER, kinds, required=tuple(kinds))
    precision = Precision.from_config(config["precision"])
    is_open = quantizer.is_adaptive or quantizer.reason or config["reason"]
    if is_open and quantizer.can_store(precision.weights):
        quantizer.reformat(precision, config["reason"])


def adopt_values(
    quantizer: LayerQuantizer, saved: Sequence[tuple[Weight, Encoded]], has_record: bool
) -> None:
    """Takes the format that a file's weights are in, if the layer's own would change them."""
    own: Any = quantizer.weight_format
    if not (saved and isinstance(own, DynamicFixedPoint)):
        return
    values = [(parts, weight.layout) for weight, parts in saved]
    is_open = not has_record and (quantizer.is_adaptive or bool(quantizer.reason))
    if all(parts.exponent is not None for parts, _ in values):
        if (found := unrecorded.of_integers(values, own)) is None:
            raise ValueError(
                f"The file's integers for {quantizer.layer.name!r} are damaged: they are not the "
                f"mantissas and exponents of any format."
            )
        # A named width may be what the class-count rule asks for, so it is never lowered.
        if not is_open and found.per == own.per and found.bits < own.bits:
            return
    elif (
        has_record
        or (found := unrecorded.of_floats(values, own)) is None
        or not (quantizer.is_adaptive or unrecorded.may_have_fed_a_tied_head(found, own))
    ):
        return
    if is_open:
        quantizer.reformat(_with_weights(quantizer, found))
    elif found != own:
        precision = dataclasses.replace(quantizer.precision, weights=found)
        quantizer.reformat(precision, "its weights have the format of the file that was loaded")


def _with_weights(quantizer: LayerQuantizer, weights: DynamicFixedPoint) -> Precision:
    """Lets the activations follow, since a sensitive layer has both wide. A table has none."""
    before, activations, gradients = cast(Any, quantizer.precision.formats)
    is_table = isinstance(quantizer.layer, keras.layers.Embedding)
    if not is_table and getattr(activations, "bits", None) == before.bits:
        activations = dataclasses.replace(activations, bits=min(max(weights.bits, 8), 16))
    return Precision(weights, activations, gradients)


def load(weight: Weight, saved: Encoded, accumulated: Held | None = None) -> None:
    """Writes a file's floats or integers to a weight whose format holds them."""
    if not isinstance(weight, IntegerWeight):
        return weight.store(saved.decoded())
    if saved.exponent is not None:
        saved = Encoded(tf.cast(saved.values, weight.format.dtype), saved.exponent)
    weight.load(saved, accumulated)


def check_shape(weight: Any, saved: Encoded) -> None:
    if saved.values.shape != weight.shape:
        raise ValueError(
            f"{weight.path!r} has the shape {weight.shape}, and the file's has the shape "
            f"{saved.values.shape}."
        )


class InCheckpoints(tf.train.experimental.PythonState):
    """Does all this for a `tf.train.Checkpoint`, whose values arrive one by one.

    It is itself the record, which a layer has only if it was given other formats than its recipe's.
    """

    def __init__(self, quantizer: LayerQuantizer) -> None:
        self._quantizer, self._has_record = quantizer, False
        self._arrived: dict[int, tuple[IntegerWeight, Encoded, Held | None]] = {}

    def children(self, own: Callable[..., Any], save_type: Any = "checkpoint", **kw: Any) -> Any:
        """Stands in for the method that lists the layer's children, and adds its seed too."""
        is_saved = save_type == "checkpoint" and self._quantizer.reason
        added = {KEY: self if is_saved else None, SEED: self._quantizer.seed}
        return own(save_type, **kw) | {name: x for name, x in added.items() if x is not None}

    def child(self, own: Callable[..., Any], name: str, *args: Any) -> Any:
        """Stands in for the method that looks one of them up."""
        return (
            {KEY: self, SEED: self._quantizer.seed}[name]
            if name in (KEY, SEED)
            else own(name, *args)
        )

    def serialize(self) -> str:
        return record_of(self._quantizer)

    def deserialize(self, record: str | bytes) -> None:
        adopt_record(self._quantizer, record)
        self._has_record = True

    def restore(self, weight: IntegerWeight, saved: Encoded, accumulated: Held | None) -> None:
        """Loads the layer's integer weights once they have all arrived."""
        check_shape(weight, saved)
        self._arrived[id(weight)] = weight, saved, accumulated
        if len(self._arrived) < sum(isinstance(w, IntegerWeight) for w in self._quantizer.weights):
            return weight.load(Encoded(saved.decoded()))  # The others may be missing.
        arrived, has_record = list(self._arrived.values()), self._has_record
        self._arrived, self._has_record = {}, False
        adopt_values(self._quantizer, [each[:2] for each in arrived], has_record)
        for each in arrived:
            load(*each)
