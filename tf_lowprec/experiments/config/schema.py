"""Every config key, with its type, default and valid range."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal


@dataclass(frozen=True)
class Check:
    """A condition on a value, and the words that describe a value which meets it."""

    wanted: str
    holds: Callable[[Any], bool]


FLOAT32_MAX = 3.4e38

Count = Annotated[int, Check("a whole number of at least 1", lambda n: n >= 1)]
Natural = Annotated[int, Check("a whole number from 0 to 2^31 - 1", lambda n: 0 <= n < 2**31)]
Positive = Annotated[float, Check("a number above 0 within float32", lambda x: 0 < x < FLOAT32_MAX)]
# No machine has the memory for more, and far larger sizes overflow TensorFlow's shapes.
Size = Annotated[int, Check("a whole number from 1 to 100000", lambda n: 1 <= n <= 10**5)]
Shift = Annotated[int, Check("a whole number from 0 to 100000", lambda n: 0 <= n <= 10**5)]
Width = Annotated[float, Check("a number above 0 and up to 10000", lambda x: 0 < x <= 10**4)]
Fraction = Annotated[float, Check("a number of at least 0 and below 1", lambda x: 0 <= x < 1)]
Percent = Annotated[float, Check("a percentage", lambda x: 0 <= x <= 100)]
Bits = Annotated[int, Check("a bit width from 2 to 24", lambda n: 2 <= n <= 24)]
StateBits = Annotated[int, Check("a bit width from 2 to 16", lambda n: 2 <= n <= 16)]
Format = (
    Bits
    | Literal[
        "float32",
        "bfloat16",
        "float16",
        "mxint8",
        "mxfp8_e4m3",
        "mxfp8_e5m2",
        "mxfp6_e2m3",
        "mxfp6_e3m2",
        "mxfp4_e2m1",
    ]
)
Seeds = Annotated[
    tuple[Natural, ...],
    Check("a list of one or more different seeds", lambda s: 0 < len(s) == len(set(s))),
]
Milestones = Annotated[
    tuple[Count, ...], Check("a rising list of epochs", lambda e: list(e) == sorted(set(e)))
]
ClassRange = Annotated[
    tuple[Natural, ...],
    Check("[first, last] with first below last", lambda r: len(r) == 2 and r[0] < r[1]),
]

GANS = ("dcgan", "began")
WRAPPED = ("lion", "muon", "rmsprop")  # These optimizers are Keras's own, inside `Lazy`.


@dataclass(frozen=True)
class Data:
    """Where the examples come from and how they are prepared."""

    source: str = ""
    stand_in_for: str = ""
    size: Size | None = None
    shift: Shift = 0
    flip: bool = False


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


@dataclass(frozen=True)
class Arm:
    """One way of doing the arithmetic. Activations and gradients default to `weights`."""

    weights: Format = "float32"
    activations: Format | None = None
    gradients: Format | None = None
    rounding: Literal["nearest", "stochastic", "dithered"] = "nearest"
    lazy: bool = False
    widen_classifier: bool = True
    per: Literal["tensor", "channel", "row"] = "tensor"
    dither: bool = True

    @property
    def formats(self) -> tuple[int | str, int | str, int | str]:
        """The formats of weights, activations and gradients."""
        return self.weights, self.activations or self.weights, self.gradients or self.weights

    @property
    def is_float32(self) -> bool:
        """Whether this is the baseline, which uses stock Keras alone."""
        return set(self.formats) == {"float32"}


@dataclass(frozen=True)
class Pretrain:
    """The float32 training that precedes fine-tuning. It borrows the rest from `[train]`."""

    weights: Literal["imagenet"] | None = None
    source: str = ""
    classes: ClassRange | None = None
    epochs: Count = 1
    learning_rate: Positive = 0.01
    batch_size: Count = 64


@dataclass(frozen=True)
class Task:
    """One of several data sets that every arm is trained on."""

    source: str = ""
    classes: ClassRange | None = None
    paper: dict[str, Percent] = field(default_factory=dict)


@dataclass(frozen=True)
class Config:
    """A whole experiment, after the profile and `--set` have been applied."""

    model: Model
    train: Train
    arm: dict[str, Arm]
    data: Data = Data()
    title: str = ""
    note: str = ""
    arms: tuple[str, ...] = ()
    seeds: Seeds = (0,)
    paper: dict[str, Percent] = field(default_factory=dict)
    pretrain: Pretrain | None = None
    task: dict[str, Task] = field(default_factory=dict)

    @property
    def is_gan(self) -> bool:
        """Whether the model generates images instead of classifying."""
        return self.model.name in GANS
