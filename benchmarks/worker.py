"""One arm in a process of its own: oneDNN is chosen at import and memory peaks only once."""

import dataclasses
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import keras

from benchmarks import arms, workloads


@dataclasses.dataclass(frozen=True)
class Mode:
    """`onednn` is the value of `TF_ENABLE_ONEDNN_OPTS`. `None` leaves TensorFlow's default."""

    name: str = "default"
    onednn: str | None = None
    jit: bool = False


class Worker:
    """Calling it takes a step. The function `start` of `module` makes that step.

    Attributes:
        first: Seconds from the float model to the end of the first step.
        peak: Bytes above the import, in four steps.
        floor: Bytes of the import.
    """

    def __init__(
        self, work: str, arm: str, mode: Mode, module: str = __name__, python: str = sys.executable
    ) -> None:
        env = {k: v for k, v in os.environ.items() if k != "TF_ENABLE_ONEDNN_OPTS"}
        env |= {"TF_ENABLE_ONEDNN_OPTS": mode.onednn} if mode.onednn else {}
        line = [python, "-m", "benchmarks.stepping", module, work, arm, str(int(mode.jit))]
        if python != sys.executable:
            env.pop("PYTHONPATH", None)
        pipe, root = subprocess.PIPE, Path(__file__).parent.parent
        self._process = subprocess.Popen(
            line, stdin=pipe, stdout=pipe, env=env, cwd=root, bufsize=0
        )
        self.first, self.peak, self.floor = json.loads(self._answer())

    def __call__(self) -> None:
        assert self._process.stdin is not None
        self._process.stdin.write(b"\n")
        self._answer()

    def __del__(self) -> None:
        self._process.kill()
        self._process.wait()

    def _answer(self) -> bytes:
        assert self._process.stdout is not None
        if not (line := self._process.stdout.readline()):
            raise SystemExit(f"{self._process.args} has stopped")
        return line


def start(name: str, arm: str, jit: bool) -> tuple[Any, float]:
    """Makes the step of one of `workloads`. Returns it, and the time at which the model stood."""
    work = (workloads.SPEED | workloads.MEMORY)[name]
    model = work.model(keras)
    built = time.perf_counter()
    return arms.step_for(arm, arms.converted(arm, model), work, jit), built
