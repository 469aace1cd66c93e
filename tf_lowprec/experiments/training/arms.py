"""Turns an arm of a config into a model and an optimizer. The baseline is stock Keras."""

from typing import Any

import keras

from tf_lowprec import _api as lp
from tf_lowprec.experiments.config.schema import WRAPPED, Arm, Train

FLOATS = {"bfloat16": (8, 7), "float16": (5, 10)}
# What shares an exponent in weights, activations and gradients, for each value of `per`.
_PER = {
    "tensor": ("tensor", "tensor", "tensor"),
    "channel": ("channel", "row", "row"),
    "row": ("tensor", "row", "row"),
}
# These keep Keras's own defaults, but for the learning rate and the weight decay.
_STOCK = {
    "lion": keras.optimizers.Lion,
    "muon": keras.optimizers.Muon,
    "rmsprop": keras.optimizers.RMSprop,
}


def _format(name: int | str, rounding: str, per: str) -> Any:
    if isinstance(name, int):
        return lp.DynamicFixedPoint(name, rounding, per=per)
    if name.startswith("mx"):
        return lp.Microscaling(name.removeprefix("mx"), rounding)
    return None if name == "float32" else lp.FloatingPoint(*FLOATS[name], rounding=rounding)


def _precision(arm: Arm) -> lp.Precision:
    """With `per = "channel"` and one width, it is `Precision.per_channel`."""
    weights, activations, gradients = map(_format, arm.formats, [arm.rounding] * 3, _PER[arm.per])
    if gradients and arm.per == "channel" and arm.dither:
        gradients = gradients.unbiased()
    return lp.Precision(weights, activations, gradients)


def convert(model: keras.Model, arm: Arm, train: Train, *, classifier: bool = True) -> keras.Model:
    """`model` at the arm's precision. Without `classifier`, the class-count rule is left out."""
    if arm.is_float32:
        return model
    return lp.quantize_model(
        model,
        _precision(arm),
        classifier="auto" if classifier and arm.widen_classifier else None,
        engine=train.engine,
        dither="auto" if arm.dither else None,
    )


def learning_rate(train: Train, steps_per_epoch: int) -> Any:
    """A constant or a Keras schedule."""
    schedules = keras.optimizers.schedules
    if train.schedule == "cosine":
        return schedules.CosineDecay(train.learning_rate, train.epochs * steps_per_epoch)
    if train.schedule == "step":
        last_steps = [epoch * steps_per_epoch - 1 for epoch in train.decay_epochs]
        rates = [train.learning_rate * train.decay_factor**n for n in range(len(last_steps) + 1)]
        return schedules.PiecewiseConstantDecay(last_steps, rates)
    return train.learning_rate


def make_optimizer(arm: Arm, train: Train, steps_per_epoch: int) -> keras.optimizers.Optimizer:
    """The arm's optimizer. All arms get their hyperparameters from the same lines."""
    adam = train.optimizer in ("adam", "compact_adam")
    options: dict[str, Any] = {
        "learning_rate": learning_rate(train, steps_per_epoch),
        "weight_decay": train.weight_decay or None,
    }
    if train.optimizer in WRAPPED:
        optimizer = _STOCK[train.optimizer](**options)
        return lp.Lazy(optimizer) if arm.lazy else optimizer
    if adam:
        options |= {"beta_1": train.momentum, "beta_2": train.beta_2, "epsilon": train.epsilon}
    else:
        options["momentum"] = train.momentum
    if arm.is_float32:
        return (keras.optimizers.Adam if adam else keras.optimizers.SGD)(**options)
    if train.optimizer == "compact_adam":
        return lp.LazyAdam.compact(lazy=arm.lazy, **options)
    if train.state_bits:
        options["state_bits"] = train.state_bits
    return (lp.LazyAdam if adam else lp.LazySGD)(lazy=arm.lazy, **options)
