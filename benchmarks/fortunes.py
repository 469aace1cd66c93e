"""Debian's fortune files: real English text, which its editors have sorted by topic."""

from pathlib import Path

_FOLDER = Path("/usr/share/games/fortunes")


def sayings(topic: str) -> list[str]:
    text = (_folder() / topic).read_text(encoding="utf-8", errors="replace")
    return [saying.strip() for saying in text.split("\n%\n") if saying.strip()]


def topics() -> list[str]:
    """Those of the `fortunes` package that hold prose."""
    # The last three come with another package, which may be absent.
    names = {path.stem for path in _folder().glob("*.dat")}
    return sorted(names - {"ascii-art", "translate-me", "fortunes", "literature", "riddles"})


def _folder() -> Path:
    if not (_FOLDER / "science").exists():
        raise SystemExit("This needs Debian's `fortunes` package: `apt-get install fortunes`.")
    return _FOLDER
