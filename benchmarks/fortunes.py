"""Debian's fortune files: real English text, which its editors have sorted by topic."""

import subprocess
from pathlib import Path

_FOLDER = Path("usr/share/games/fortunes")
_UNPACKED = Path(__file__).parent.parent / "runs" / "fortunes"


def sayings(topic: str) -> list[str]:
    text = (_folder() / topic).read_text(encoding="utf-8", errors="replace")
    return [saying.strip() for saying in text.split("\n%\n") if saying.strip()]


def topics() -> list[str]:
    """Those of the `fortunes` package that hold prose."""
    # The last three come with another package, which may be absent.
    names = {path.stem for path in _folder().glob("*.dat")}
    return sorted(names - {"ascii-art", "translate-me", "fortunes", "literature", "riddles"})


def _folder() -> Path:
    """The installed files, or else a copy that is fetched without installing anything."""
    for root in (Path("/"), _UNPACKED):
        if (root / _FOLDER / "science").exists():
            return root / _FOLDER
    _UNPACKED.mkdir(parents=True, exist_ok=True)
    try:
        subprocess.run(["apt-get", "download", "fortunes"], cwd=_UNPACKED, check=True)
        for package in _UNPACKED.glob("*.deb"):
            subprocess.run(["dpkg", "--extract", package, _UNPACKED], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        raise SystemExit(
            f"Cannot fetch Debian's `fortunes` package ({error}). Run `apt-get update` first, "
            f"install it, or unpack it into {_UNPACKED}."
        ) from None
    return _UNPACKED / _FOLDER
