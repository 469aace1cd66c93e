"""Runs an arm in a process of its own, since oneDNN is chosen at import and memory peaks once.

That process reports its first steps, and then takes one step for each line that it reads. This file
imports no framework, so any environment can run it.
"""

import gc
import importlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent


def resident(field: str = "VmRSS") -> int:
    """Returns the bytes that this process holds. It needs Linux."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def peak() -> int:
    return resident("VmHWM")


def reset_peak() -> None:
    Path("/proc/self/clear_refs").write_text("5")


def apart(function: Callable[..., Any], *arguments: Any, **settings: str) -> Any:
    """Calls a function in a new process, with these environment variables. It may return JSON."""
    call = f"m.{function.__name__}(*{arguments!r})"
    code = f"import json, {function.__module__} as m; print(json.dumps({call}))"
    output = subprocess.check_output(
        [sys.executable, "-c", code], env=os.environ | settings, cwd=ROOT
    )
    return json.loads(output.splitlines()[-1])


class Worker:
    """Calling it takes a step, which the function `start` of the last of `modules` has made.

    Attributes:
        first: Seconds from the float model to the end of the first step.
        peak: Bytes above the import, in four steps.
        floor: Bytes of the import.
    """

    def __init__(
        self, python: str, env: dict[str, str], work: str, arm: str, *modules: str
    ) -> None:
        line, pipe = [python, "-m", __name__, work, arm, *modules], subprocess.PIPE
        self._process: Any = subprocess.Popen(line, 0, stdin=pipe, stdout=pipe, env=env, cwd=ROOT)
        self.first, self.peak, self.floor = json.loads(self._answer())

    def __call__(self) -> None:
        self._process.stdin.write(b"\n")
        self._answer()

    def __del__(self) -> None:
        self._process.kill()
        self._process.wait()

    def _answer(self) -> bytes:
        if not (line := self._process.stdout.readline()):
            raise SystemExit(f"{self._process.args} has stopped")
        return line


def main(work: str, arm: str, *modules: str) -> None:
    *_, maker = map(importlib.import_module, modules)
    if tf := sys.modules.get("tensorflow"):
        tf.zeros(1)  # Its runtime starts with the first op, and counts as part of the import.
    floor = peak()
    step, begun = maker.start(work, arm)
    gc.collect()  # This frees the float model.
    step()
    first = time.perf_counter() - begun
    for _ in range(3):
        step()
    print(json.dumps([first, peak() - floor, floor]), flush=True)
    for _ in sys.stdin:
        step()
        print(flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
