"""Every config key, with its type, default and valid range."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, Strict, with_config

FLOAT32_MAX = 3.4e38
_FORMATS = ["float32", "bfloat16", "float16", "mxint8", "mxfp8_e4m3", "mxfp8_e5m2"]
_FORMATS += ["mxfp6_e2m3", "mxfp6_e3m2", "mxfp4_e2m1"]


class Typed(str):
    """Text typed after `--set key=`. The type of the key decides how it is read."""


def typed(text: str) -> str:
    """Marks text as typed. In quotes, it is a string whatever the key."""
    text = text.strip()
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] in "\"'" else Typed(text)


def _as_scalar(value: Any) -> Any:
    """Reads typed text as a number or a flag, if it is one."""
    if not isinstance(value, Typed):
        return value
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(value)
    return {"true": True, "false": False}.get(value.lower(), str(value))


def _as_list(value: Any) -> Any:
    if not isinstance(value, Typed):
        return value
    return [typed(item) for item in value.strip("[]").split(",") if item.strip()]


def _must_be(wanted: str, holds: Callable[[Any], bool]) -> AfterValidator:
    def check(value: Any) -> Any:
        if not holds(value):
            raise ValueError(f"Input should be {wanted}")
        return value

    return AfterValidator(check)


_SCALAR, _LIST = BeforeValidator(_as_scalar), BeforeValidator(_as_list)
Flag = Annotated[bool, Strict(), _SCALAR]
Text = Annotated[str, Field(strict=True, min_length=0)]  # The bound has UTF-8 checked.
Count = Annotated[int, Field(strict=True, ge=1, lt=2**63), _SCALAR]
Natural = Annotated[int, Field(strict=True, ge=0, lt=2**31), _SCALAR]
Positive = Annotated[float, Field(strict=True, gt=0, lt=FLOAT32_MAX), _SCALAR]
# No machine has the memory for more, and far larger sizes overflow TensorFlow's shapes.
Size = Annotated[int, Field(strict=True, ge=1, le=10**5), _SCALAR]
Shift = Annotated[int, Field(strict=True, ge=0, le=10**5), _SCALAR]
Width = Annotated[float, Field(strict=True, gt=0, le=10**4), _SCALAR]
Fraction = Annotated[float, Field(strict=True, ge=0, lt=1), _SCALAR]
Percent = Annotated[float, Field(strict=True, ge=0, le=100), _SCALAR]
StateBits = Annotated[int, Field(strict=True, ge=2, le=16), _SCALAR]
Format = Annotated[
    Any,
    _SCALAR,
    _must_be(
        f"a bit width from 2 to 24 or one of {', '.join(_FORMATS)}",
        lambda x: 2 <= x <= 24 if type(x) is int else x in _FORMATS,
    ),
]
Naturals = Annotated[tuple[Natural, ...], _LIST]
Seeds = Annotated[
    Naturals, _must_be("a list of one or more different seeds", lambda s: 0 < len(s) == len(set(s)))
]
Milestones = Annotated[
    tuple[Count, ...],
    _LIST,
    _must_be("a rising list of epochs", lambda e: list(e) == sorted(set(e))),
]
ClassRange = Annotated[
    Naturals, _must_be("[first, last] with first below last", lambda r: len(r) == 2 and r[0] < r[1])
]

_known_keys_only = with_config(ConfigDict(extra="forbid"))
GANS = ("dcgan", "began")
WRAPPED = ("lion", "muon", "rmsprop")  # These optimizers are Keras's own, inside `Lazy`.


@_known_keys_only
@dataclass(frozen=True)
class Data:
    """Where the examples come from and how they are prepared."""

    source: Text = ""
    stand_in_for: Text = ""
    size: Size | None = None
    shift: Shift = 0
    flip: Flag = False


@_known_keys_only
@dataclass(frozen=True)
class Model:
    """Which reference network to build."""

    name: Literal[
        "mlp",
        "lenet",
        "svhn_cnn",
        "svhn_cnn_norm_last",
        "cifar10_cnn",
        "resnet20",
        "alexnet",
        "small_alexnet",
        "inception_v3",
        "lstm",
        "dcgan",
        "began",
    ]
    width: Width = 1.0
    head: Literal["logits", "softmax", "softmax_layer"] = "logits"


@_known_keys_only
@dataclass(frozen=True)
class Train:
    """The hyperparameters, which all arms share."""

    epochs: Count
    learning_rate: Positive
    batch_size: Count = 64
    steps_per_epoch: Count | None = None
    optimizer: Literal["momentum", "adam", "compact_adam", "lion", "muon", "rmsprop"] = "momentum"
    momentum: Fraction = 0.9
    beta_2: Fraction = 0.999
    epsilon: Positive = 1e-7
    weight_decay: Fraction = 0.0
    schedule: Literal["cosine", "step", "constant"] = "cosine"
    decay_epochs: Milestones = ()
    decay_factor: Positive = 0.1
    state_bits: StateBits | None = None
    engine: Literal["simulated", "integer"] = "simulated"


@_known_keys_only
@dataclass(frozen=True)
class Arm:
    """One way of doing the arithmetic. Activations and gradients default to `weights`."""

    weights: Format = "float32"
    activations: Format | None = None
    gradients: Format | None = None
    rounding: Literal["nearest", "stochastic", "dithered"] = "nearest"
    lazy: Flag = False
    widen_classifier: Flag = True
    per: Literal["tensor", "channel", "row"] = "tensor"
    dither: Flag = True

    @property
    def formats(self) -> tuple[int | str, int | str, int | str]:
        """The formats of weights, activations and gradients."""
        return self.weights, self.activations or self.weights, self.gradients or self.weights

    @property
    def is_float32(self) -> bool:
        """Whether this is the baseline, which uses stock Keras alone."""
        return set(self.formats) == {"float32"}


@_known_keys_only
@dataclass(frozen=True)
class Pretrain:
    """The float32 training that precedes fine-tuning. It borrows the rest from `[train]`."""

    weights: Literal["imagenet"] | None = None
    source: Text = ""
    classes: ClassRange | None = None
    epochs: Count = 1
    learning_rate: Positive = 0.01
    batch_size: Count = 64


@_known_keys_only
@dataclass(frozen=True)
class Task:
    """One of several data sets that every arm is trained on."""

    source: Text = ""
    classes: ClassRange | None = None
    paper: dict[str, Percent] = field(default_factory=dict)


@_known_keys_only
@dataclass(frozen=True)
class Config:
    """A whole experiment, after the profile and `--set` have been applied."""

    model: Model
    train: Train
    arm: dict[str, Arm]
    data: Data = Data()
    title: Text = ""
    note: Text = ""
    arms: Annotated[tuple[Text, ...], _LIST] = ()
    seeds: Seeds = (0,)
    paper: dict[str, Percent] = field(default_factory=dict)
    pretrain: Pretrain | None = None
    task: dict[str, Task] = field(default_factory=dict)

    @property
    def is_gan(self) -> bool:
        """Whether the model generates images instead of classifying."""
        return self.model.name in GANS
