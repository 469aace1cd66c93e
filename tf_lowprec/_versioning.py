"""The version of the package, and the format version that every saved config carries."""

from typing import Any

VERSION = "0.2.0"
FORMAT_VERSION = 4
_KEY = "format_version"


def stamped(config: dict[str, Any], version: int = FORMAT_VERSION) -> dict[str, Any]:
    """`config` with its format version."""
    return {**config, _KEY: version}


def checked(config: dict[str, Any], owner: str) -> dict[str, Any]:
    """`config` without its format version, after refusing one that is too new."""
    config = dict(config)
    checked_version(config.pop(_KEY, FORMAT_VERSION), owner)
    return config


def checked_version(version: Any, owner: str, key: str = _KEY) -> int:
    """`version`, if it is one that this release reads."""
    if type(version) is not int or not 1 <= version <= FORMAT_VERSION:
        raise ValueError(
            f"This {owner} was saved with {key}={version!r}, and this tf_lowprec reads format "
            f"versions up to {FORMAT_VERSION}. Upgrade tf_lowprec to open it."
        )
    return version


def check_entries(
    config: dict[str, Any], owner: str, kinds: dict[str, Any], required: tuple[str, ...] = ()
) -> None:
    """Raises if a `required` entry is missing, or an entry is not of its kind.

    A kind is a type, `[kind]` for a list of any length, or a tuple with a kind for each item.
    """
    for key in required:
        if key not in config:
            raise ValueError(f"The config of this {owner} is damaged: it has no `{key}`.")
    for key, kind in kinds.items():
        if key in config and not _is_of(kind, config[key]):
            raise ValueError(f"The config of this {owner} is damaged: `{key}` is {config[key]!r}.")


def _is_of(kind: Any, value: Any) -> bool:
    if isinstance(kind, type):
        return isinstance(value, kind)
    if not isinstance(value, list | tuple):
        return False
    kinds = kind * len(value) if isinstance(kind, list) else kind
    return len(kinds) == len(value) and all(map(_is_of, kinds, value))
