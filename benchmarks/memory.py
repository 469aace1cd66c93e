"""Prints one arm's peak memory above the import, in bytes. Each arm needs a process of its own."""

import gc
import resource
import sys

import tensorflow as tf

from benchmarks import arms, workloads


def peak() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


if __name__ == "__main__":
    name, arm = sys.argv[1:]
    tf.zeros(1)
    start = peak()
    step = arms.step_for(arm, workloads.MEMORY[name], jit=False)
    gc.collect()  # The float model that was converted.
    for _ in range(4):
        step()
    print(peak() - start)
