"""The process behind a `Worker`. It imports no framework itself, so any environment can run it.

It reports its first steps, and then takes one step for each line that it reads.
"""

import gc
import importlib
import json
import resource
import sys
import time
from pathlib import Path


def peak() -> int:
    """Returns the most bytes that this process has held."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux, `getrusage` would start from the peak of the parent.
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


def main(module: str, name: str, arm: str, jit: str) -> None:
    make = importlib.import_module(module).start
    if tf := sys.modules.get("tensorflow"):
        tf.zeros(1)  # Its runtime starts with the first op, and counts as part of the import.
    floor = peak()
    step, begun = make(name, arm, jit == "1")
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
