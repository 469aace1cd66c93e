"""Turns TOML tables into the dataclasses of the schema, or says which key is wrong."""

import dataclasses
import difflib
import json
import math
import types
from collections.abc import Iterable
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

from tf_lowprec.experiments.errors import UserError

_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "a string"}
_MAX_DEPTH = 16


class Typed(str):
    """Text typed after `--set key=`. The type of the key decides how it is read."""


class _Mismatch(Exception):
    """The value is not of the wanted type, or is out of range."""


def nearest(word: str, choices: Iterable[str]) -> str:
    """The choice that is most like `word`."""
    return difflib.get_close_matches(word.lower(), list(choices), n=1, cutoff=0.0)[0]


def check_limits(value: Any, path: tuple[str, ...] = (), depth: int = 0) -> None:
    """Refuses what no key takes, and what could not be quoted in a message or stored as JSON."""
    key = ".".join(path)
    if depth > _MAX_DEPTH:
        raise UserError(f"{key} is nested too deeply")
    if isinstance(value, int) and not -(2**63) <= value < 2**63:
        raise UserError(f"{key} does not fit in 64 bits")
    if isinstance(value, dict):
        for name, item in value.items():
            check_limits(item, (*path, name), depth + 1)
    elif isinstance(value, list):
        for item in value:
            check_limits(item, path, depth + 1)
    # Python turns the bytes of an argument that it cannot decode into these code points.
    elif isinstance(value, str) and any("\ud800" <= c <= "\udfff" for c in value):
        raise UserError(f"{key} is not UTF-8 text")


def parse(kind: Any, value: Any, key: str = "") -> Any:
    """`value` as an instance of `kind`; `key` is its dotted name, for messages."""
    try:
        return _convert(kind, value, key)
    except _Mismatch:
        got = json.dumps(value, default=str)
        raise UserError(f"{key} must be {_describe(kind)}, got {got}") from None


def _is_union(kind: Any) -> bool:
    return get_origin(kind) in (Union, types.UnionType)


def _describe(kind: Any) -> str:
    origin, args = get_origin(kind), get_args(kind)
    if origin is Annotated:
        return args[1].wanted
    if origin is Literal:
        return "one of " + ", ".join(f'"{choice}"' for choice in args)
    if _is_union(kind):
        return " or ".join(_describe(arg) for arg in args if arg is not types.NoneType)
    return "a list of names" if origin is tuple else _WORDS.get(kind, "a table")


def _convert(kind: Any, value: Any, key: str) -> Any:
    origin, args = get_origin(kind), get_args(kind)
    if origin is Annotated:
        result = _convert(args[0], value, key)
        if args[1].holds(result):
            return result
    elif origin is Literal:
        if isinstance(value, str) and (text := _scalar(str, value)) in args:
            return text
    elif _is_union(kind):
        for arg in args:
            try:
                return _convert(arg, value, key)
            except _Mismatch:
                continue
    elif origin is tuple:
        if isinstance(value, Typed):
            value = [Typed(item.strip()) for item in value.strip("[]").split(",") if item.strip()]
        if isinstance(value, list):
            return tuple(_convert(args[0], item, key) for item in value)
    elif kind in _WORDS:
        check_limits(scalar := _scalar(kind, value), (key,))
        return scalar
    elif isinstance(value, dict) and origin is dict:
        return {name: parse(args[1], item, f"{key}.{name}") for name, item in value.items()}
    elif isinstance(value, dict) and dataclasses.is_dataclass(kind):
        return _table(kind, value, f"{key}." if key else "")
    raise _Mismatch


def _scalar(kind: Any, value: Any) -> Any:
    if isinstance(value, Typed):
        if kind is str:
            quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "\"'"
            return value[1:-1] if quoted else str(value)
        try:
            value = {"true": True, "false": False}[value.lower()] if kind is bool else kind(value)
        except (KeyError, ValueError):
            raise _Mismatch from None
    if kind is float and type(value) is int:
        value = float(value)
    if type(value) is not kind or (isinstance(value, float) and not math.isfinite(value)):
        raise _Mismatch
    return value


def _keys(kind: Any) -> list[str]:
    """The keys of a table, and those of the tables inside it, where a stray key may belong."""
    keys = []
    for name, hint in get_type_hints(kind).items():
        keys.append(name)
        if dataclasses.is_dataclass(hint):
            keys += [f"{name}.{inner}" for inner in _keys(hint)]
    return keys


def _table(kind: Any, table: dict[str, Any], prefix: str) -> Any:
    hints = get_type_hints(kind, include_extras=True)
    for name in table:
        if name not in hints:
            keys = _keys(kind)
            best = nearest(name, [key.rpartition(".")[2] for key in keys])
            hint = next(key for key in keys if key.rpartition(".")[2] == best)
            raise UserError(f"unknown key {prefix}{name}; the nearest valid key is {prefix}{hint}")
    values = {name: parse(hints[name], value, prefix + name) for name, value in table.items()}
    for field in dataclasses.fields(kind):
        required = field.default is field.default_factory is dataclasses.MISSING
        if required and field.name not in values:
            raise UserError(f"the key {prefix}{field.name} is missing")
    return kind(**values)
