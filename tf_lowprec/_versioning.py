"""The format version that every saved config carries."""

from typing import Any

FORMAT_VERSION = 2
_KEY = "format_version"


def stamped(config: dict[str, Any], version: int = FORMAT_VERSION) -> dict[str, Any]:
    """`config` with its format version."""
    return {**config, _KEY: version}


def version_of(config: dict[str, Any]) -> int:
    return config.get(_KEY, FORMAT_VERSION)


def checked(config: dict[str, Any], owner: str) -> dict[str, Any]:
    """`config` without its format version, after refusing one that is too new."""
    config = dict(config)
    version = config.pop(_KEY, FORMAT_VERSION)
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise ValueError(
            f"This {owner} was saved with {_KEY}={version!r}, and this tf_lowprec reads format "
            f"versions up to {FORMAT_VERSION}. Upgrade tf_lowprec to open it."
        )
    return config
