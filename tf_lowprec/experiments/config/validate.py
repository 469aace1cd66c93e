"""Has pydantic turn TOML tables into the dataclasses of the schema, and says which key is wrong."""

import dataclasses
import difflib
from collections.abc import Iterable
from typing import Any, get_args, get_type_hints

import pydantic

from tf_lowprec.experiments.config.schema import Config
from tf_lowprec.experiments.errors import UserError

_CONFIG = pydantic.TypeAdapter(Config)


def nearest(word: str, choices: Iterable[str]) -> str:
    """The choice that is most like `word`."""
    return difflib.get_close_matches(word.lower(), list(choices), n=1, cutoff=0.0)[0]


def parse(table: dict[str, Any]) -> Config:
    """Returns the config that the table describes."""
    try:
        return _CONFIG.validate_python(table)
    except pydantic.ValidationError as failure:
        errors = failure.errors()
    # A mistyped key is also the cause of a missing one, so it comes first.
    error = min(errors, key=lambda each: each["type"] != "unexpected_keyword_argument")
    *parents, name = map(str, error["loc"])
    key = ".".join([*parents, name])
    if error["type"] == "unexpected_keyword_argument":
        hint = ".".join([*parents, _nearest_key(name, parents)])
        raise UserError(f"unknown key {key}; the nearest valid key is {hint}")
    if error["type"] == "missing":
        raise UserError(f"the key {key} is missing")
    wanted = "Input should be a table" if error["type"] == "dataclass_type" else error["msg"]
    raise UserError(f"{key}: {wanted.removeprefix('Value error, ')}")


def _nearest_key(name: str, parents: list[str]) -> str:
    """Looks among a table's keys, and those of the tables in it, where a stray one may belong."""
    kind: Any = Config
    for parent in parents:
        kind = get_type_hints(kind)[parent] if dataclasses.is_dataclass(kind) else get_args(kind)[1]
        kind = get_args(kind)[0] if type(None) in get_args(kind) else kind
    keys = {key: key for key in get_type_hints(kind)}
    for table, hint in get_type_hints(kind).items():
        if dataclasses.is_dataclass(hint):
            keys = {key: f"{table}.{key}" for key in get_type_hints(hint)} | keys
    return keys[nearest(name, keys)]
