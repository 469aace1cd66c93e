"""Reads a config file and applies a profile and `--set` assignments to it."""

import dataclasses
import math
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tf_lowprec.experiments.config.schema import FLOAT32_MAX, WRAPPED, Config, typed
from tf_lowprec.experiments.config.validate import nearest, parse
from tf_lowprec.experiments.errors import UserError, one_line

Table = dict[str, Any]


def load_config(path: Path, profile: str | None = None, assignments: Sequence[str] = ()) -> Config:
    """The resolved config. A mistake in any profile is an error, chosen or not."""
    try:
        base = _read_toml(path)
        profiles = base.pop("profile", {})
        if not isinstance(profiles, dict) or not all(type(p) is dict for p in profiles.values()):
            raise UserError("profile must hold tables, such as [profile.small.train]")
        if "profiles" in base:
            raise UserError("unknown key profiles; the nearest valid key is profile")
        parse(base)
        for name, changes in profiles.items():
            try:
                parse(_merge(base, changes))
            except UserError as error:
                raise UserError(f"in profile {name}: {error}") from None
        if profile is not None and profile not in profiles:
            raise UserError(f"no profile {profile!r}; it has: {', '.join(profiles) or 'none'}")
    except OSError as error:
        raise UserError(f"cannot read the config {path}: {error.strerror}") from None
    except UserError as error:
        raise UserError(f"{path}: {error}") from None

    table = _merge(base, profiles.get(profile, {}))
    for assignment in assignments:
        table = _merge(table, _as_table(assignment))
    config = parse(table)
    config = dataclasses.replace(
        config, title=config.title or one_line(path.stem), arms=config.arms or tuple(config.arm)
    )
    _check_names(config)
    _check_combinations(config)
    return config


def _read_toml(path: Path) -> Table:
    try:
        text = path.read_text("utf-8-sig")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:  # UTF-16 has such bytes, and may pass for UTF-8.
        raise UserError("it is not UTF-8 text: save the file as UTF-8")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise UserError("its lists or tables are nested too deeply") from None
    except ValueError as error:
        raise UserError(f"it is not valid TOML: {error}") from None


def _merge(base: Table, changes: Table) -> Table:
    merged = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _merge(base[key], value) if both_tables else value
    return merged


def _as_table(assignment: str) -> Table:
    key, equals, text = assignment.partition("=")
    if not equals or not key.strip():
        raise UserError(f"--set takes key=value, such as train.epochs=2, got {assignment!r}")
    value: Any = typed(text)
    for part in reversed(key.strip().split(".")):
        value = {part: value}
    return value


def _check_names(config: Config) -> None:
    if not config.arm:
        raise UserError("the config has no arm: add a table such as [arm.fp32]")
    for name in (*config.arm, *config.task):
        if not re.fullmatch(r"[a-z0-9_]+", name):  # They become folder names.
            raise UserError(f"an arm or task name takes a-z, 0-9 and _ only, got {name!r}")
        if len(name) > 255:
            raise UserError(f"the name {name[:20]}... is too long for a folder: use at most 255")
    if len(set(config.arms)) < len(config.arms):
        raise UserError(f"arms names an arm twice: {', '.join(config.arms)}")
    mentions = {"arms": config.arms, "paper": tuple(config.paper)}
    mentions |= {f"task.{name}.paper": tuple(task.paper) for name, task in config.task.items()}
    for key, names in mentions.items():
        for name in names:
            if name not in config.arm:
                best = nearest(name, config.arm)
                raise UserError(f"{key} names the unknown arm {name}; the nearest is {best}")


def _check_combinations(config: Config) -> None:
    tasks_have_sources = config.task and all(task.source for task in config.task.values())
    if not config.data.source and not tasks_have_sources:
        raise UserError("the key data.source is missing")
    if config.is_gan and (config.task or config.pretrain):
        raise UserError("[task] and [pretrain] are for classifiers: remove them from a GAN config")
    if config.train.schedule == "step" and not config.train.decay_epochs:
        raise UserError('train.schedule = "step" needs train.decay_epochs')
    if config.train.schedule == "step":
        growth = len(config.train.decay_epochs) * math.log(config.train.decay_factor)
        if max(growth, growth + math.log(config.train.learning_rate)) > math.log(FLOAT32_MAX):
            raise UserError("train.decay_factor takes the learning rate beyond float32: lower it")
    if config.model.name == "inception_v3" and config.model.width != 1:
        raise UserError("inception_v3 has a fixed size: set model.width = 1")
    for name, arm in config.arm.items():
        if arm.weights == "float32" and arm.lazy:
            raise UserError(f"arm.{name}.lazy needs rounded weights: set arm.{name}.weights")
        is_plain = name in config.arms and arm.weights != "float32" and not arm.lazy
        if is_plain and config.train.optimizer in WRAPPED:
            raise UserError(
                f"{config.train.optimizer} rounds weights only with the lazy update: set "
                f"arm.{name}.lazy, or leave {name} out of arms"
            )
        if arm.is_float32 and arm.rounding != "nearest":
            raise UserError(f"arm.{name}.rounding needs a format: set arm.{name}.weights")
        if arm.per != "tensor" and not any(isinstance(format, int) for format in arm.formats):
            raise UserError(f"arm.{name}.per needs fixed point: set arm.{name}.weights to a width")
    if config.pretrain and config.pretrain.weights and config.model.name != "inception_v3":
        raise UserError("pretrain.weights is for inception_v3: other models are pretrained here")
    if config.pretrain and not (
        config.pretrain.weights or config.pretrain.source or config.data.source
    ):
        raise UserError("the key pretrain.source is missing")
