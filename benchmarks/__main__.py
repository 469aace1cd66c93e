"""Runs the benchmarks and prints their tables. The machine should be idle."""

import argparse
import os
import platform
import sys
from pathlib import Path

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

import keras  # noqa: E402
import tensorflow as tf  # noqa: E402

from benchmarks import sections, workloads  # noqa: E402
from tf_lowprec.backend.native import library  # noqa: E402
from tf_lowprec.diagnostics.table import render  # noqa: E402


def cpu_flags() -> set[str]:
    """Reads the CPU's feature flags. There are none where Linux does not list them."""
    path = Path("/proc/cpuinfo")
    lines = path.read_text().splitlines() if path.exists() else []
    return set(next((line for line in lines if line.startswith("flags")), "").split()[2:])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections.ALL, default=list(sections.ALL))
    parser.add_argument(
        "--work",
        nargs="+",
        choices=workloads.SPEED,
        default=list(workloads.SPEED),
        help="the networks of the speed table",
    )
    parser.add_argument("--seconds", type=float, default=10, help="least time for each comparison")
    parser.add_argument("--no_xla", action="store_true", help="do not try FP32 under XLA")
    options = parser.parse_args()
    tf.get_logger().setLevel("ERROR")
    flags = sorted(flag for flag in cpu_flags() if flag.startswith(("avx", "amx", "fma")))
    print(f"{platform.machine()}, {os.cpu_count()} cores, flags: {' '.join(flags) or 'unknown'}")
    print(f"TensorFlow {tf.__version__}, Keras {keras.__version__}, tiles: {library.core().tiles}")
    for name in options.only:
        section = sections.ALL[name]
        rows = []
        for row in section(options):
            print(name, row, file=sys.stderr, flush=True)  # Progress.
            rows.append(row)
        print(f"\n{name}: {section.__doc__}\n{render(rows)}", flush=True)


main()
