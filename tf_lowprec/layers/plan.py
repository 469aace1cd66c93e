"""How a layer and its sublayers are to run, and the config that stores it."""

import dataclasses
from typing import Any, Self

import keras

from tf_lowprec import _versioning
from tf_lowprec.formats.precision import Precision, checked_precision

ENGINES = ("simulated", "integer")
ITSELF = ""
_ENTRIES = {"sublayers": [(str, object)], "named": [str], "tied": [str], "by_hand": bool}
_ENTRIES |= {"reasons": [(str, str)]}


def checked_engine(engine: Any) -> str:
    if engine not in ENGINES:
        raise ValueError(f"`engine` must be 'simulated' or 'integer'. Received: engine={engine!r}")
    return engine


@dataclasses.dataclass(frozen=True)
class Plan:
    """The precision and the engine of a layer, and of the layers inside it.

    Sublayers are named by their `tree.children` keys, joined with "/", and the layer by `ITSELF`.

    Attributes:
        sublayers: Precisions. Other sublayers take their parent's.
        named: The layers that the user asked for. They are rounded even if they normalize or have
            no weights.
        tied: The layers whose integer weights the class-count rule has widened for a tied head.
            They stay integers at any width, and take the narrower ones that format 1 saved.
        reasons: Why conversion has given a layer other formats than it was asked to, for `summary`.
        by_hand: The user has wrapped the layer, and may still call it bare. It then rounds nothing.
        format_version: The version whose rules hold. In 1, Keras's normalization layers always
            round, and other people's are layers like any other. It is stored as "arithmetic".
    """

    precision: Precision
    engine: str
    sublayers: dict[str, Precision] = dataclasses.field(default_factory=dict)
    named: frozenset[str] = frozenset([ITSELF])
    tied: frozenset[str] = frozenset()
    reasons: dict[str, str] = dataclasses.field(default_factory=dict)
    by_hand: bool = False
    format_version: int = _versioning.FORMAT_VERSION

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
                "arithmetic": self.format_version,
            }
        )

    @classmethod
    def from_config(cls, config: dict[str, Any], owner: str) -> Self:
        config = _versioning.checked(config, owner)
        _versioning.check_entries(config, owner, _ENTRIES, ("precision", "engine", "sublayers"))

        def deserialize(precision: Any) -> Precision:
            return checked_precision(keras.saving.deserialize_keras_object(precision))

        sublayers = {key: deserialize(precision) for key, precision in config["sublayers"]}
        version = _versioning.checked_version(config.get("arithmetic", 1), owner, "arithmetic")
        return cls(  # The defaults are what format 1 meant.
            deserialize(config["precision"]),
            checked_engine(config["engine"]),
            sublayers,
            named=frozenset(config.get("named", [ITSELF, *sublayers])),
            tied=frozenset(config.get("tied", [])),
            reasons=dict(config.get("reasons", [])),
            by_hand=config.get("by_hand", True),
            format_version=version,
        )
