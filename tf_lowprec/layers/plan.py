"""How a layer and its sublayers are to run, and the config that stores it."""

import dataclasses
from typing import Any, Self

import keras

from tf_lowprec import _versioning
from tf_lowprec.compat import configs
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.precision import Precision, checked_precision

ENGINES = ("auto", "integer", "simulated")
ITSELF = ""
_ENTRIES = {"sublayers": [(str, object)], "named": [str], "tied": [str], "by_hand": bool}
_ENTRIES |= {"reasons": [(str, str)], "adaptive": [str], "is_measured": bool, "recomputes": bool}


def checked_engine(engine: Any, precision: Precision) -> str:
    """Returns the engine that `engine` means for this recipe."""
    if engine not in ENGINES:
        raise ValueError(
            f"`engine` must be 'auto', 'integer' or 'simulated'. Received: engine={engine!r}"
        )
    if engine != "auto":
        return engine
    is_fixed = precision.weights is None or isinstance(precision.weights, DynamicFixedPoint)
    return "integer" if is_fixed else "simulated"


@dataclasses.dataclass(frozen=True)
class Plan:
    """The precision and the engine of a layer, and of the layers inside it.

    Sublayers are named by their `tree.children` keys, joined with "/", and the layer by `ITSELF`.

    Attributes:
        sublayers: Precisions. Other sublayers take their parent's.
        named: The layers that the user asked for. They are rounded even if they normalize or have
            no weights.
        tied: The layers whose integer weights the class-count rule has widened for a tied head.
            They stay integers at any width.
        reasons: Why conversion has given a layer other formats than it was asked to, for `summary`.
        by_hand: The user has wrapped the layer, and may still call it bare. It then rounds nothing.
        adaptive: The layers that run on the default recipe. Measuring may widen them, and a file
            may give them other formats.
        is_measured: Whether conversion has measured the layers, on any inputs.
        recomputes: Whether the model around the layer recomputes its repeated blocks.
    """

    precision: Precision
    engine: str
    sublayers: dict[str, Precision] = dataclasses.field(default_factory=dict)
    named: frozenset[str] = frozenset([ITSELF])
    tied: frozenset[str] = frozenset()
    reasons: dict[str, str] = dataclasses.field(default_factory=dict)
    by_hand: bool = False
    adaptive: frozenset[str] = frozenset()
    is_measured: bool = False
    recomputes: bool = False

    def for_child(self, key: str) -> Self:
        """Returns the part of the plan that concerns one sublayer."""

        def inside(keys: Any) -> dict[str, str]:
            return {k[len(key) + 1 :]: k for k in keys if f"{k}/".startswith(f"{key}/")}

        sublayers = {new: self.sublayers[old] for new, old in inside(self.sublayers).items()}
        return dataclasses.replace(
            self,
            precision=sublayers.pop(ITSELF, self.precision),
            sublayers=sublayers,
            named=frozenset(inside(self.named)),
            tied=frozenset(inside(self.tied)),
            reasons={new: self.reasons[old] for new, old in inside(self.reasons).items()},
            by_hand=False,
            adaptive=frozenset(inside(self.adaptive)),
        )

    def get_config(self) -> dict[str, Any]:
        serialize = keras.saving.serialize_keras_object
        return _versioning.stamped(
            {
                "precision": serialize(self.precision),
                "engine": self.engine,
                "sublayers": [[key, serialize(p)] for key, p in self.sublayers.items()],
                "named": sorted(self.named),
                "tied": sorted(self.tied),
                "reasons": list(map(list, self.reasons.items())),
                "by_hand": self.by_hand,
                "adaptive": sorted(self.adaptive),
                "is_measured": self.is_measured,
                "recomputes": self.recomputes,
            }
        )

    @classmethod
    def from_config(cls, config: dict[str, Any], owner: str) -> Self:
        config = _versioning.checked(config, owner)
        _versioning.check_entries(config, owner, _ENTRIES, ("precision", "engine", "sublayers"))

        def deserialize(precision: Any) -> Precision:
            return checked_precision(keras.saving.deserialize_keras_object(precision))

        config, precision = configs.plan(config), deserialize(config["precision"])
        return cls(
            precision,
            checked_engine(config["engine"], precision),
            {key: deserialize(own) for key, own in config["sublayers"]},
            named=frozenset(config["named"]),
            tied=frozenset(config["tied"]),
            reasons=dict(config["reasons"]),
            by_hand=config["by_hand"],
            adaptive=frozenset(config["adaptive"]),
            is_measured=config["is_measured"],
            recomputes=config["recomputes"],
        )
