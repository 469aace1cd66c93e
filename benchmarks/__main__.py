"""Runs one table of benchmarks. A table of times needs an idle machine."""

import argparse
import os
import platform
import sys
from pathlib import Path

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

import keras  # noqa: E402
import tensorflow as tf  # noqa: E402

from benchmarks import costs, errors, exports, fine_tuning, generation, large, optimizers, steps  # noqa: E402, F401
from benchmarks.tables import TABLES  # noqa: E402
from tf_lowprec.backend.native import library  # noqa: E402
from tf_lowprec.reports.table import render  # noqa: E402


def main() -> None:
    listing = "\n".join(f"{name}: {each}" for name, each in TABLES.items())
    style = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser("python -m benchmarks", None, __doc__, listing, [], style)
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("work", nargs="*", help="the workloads; by default all of the table's")
    parser.add_argument("--arms", nargs="+", help="what to compare")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--seconds", type=float, default=20, help="least time for a comparison")
    parser.add_argument("--data_dir", type=Path, default=Path("data"), help="holds the .npz files")
    parser.add_argument("--out", type=Path, default=Path("runs"), help="holds trained models")
    options = parser.parse_args()
    table, rows = TABLES[options.table], []
    if unknown := set(options.work) - {*table.work, *table.more_work}:
        parser.error(f"{options.table} has no workload {', '.join(unknown)}")
    options.arms = options.arms or table.arms
    tf.get_logger().setLevel("ERROR")
    print(f"{platform.machine()}, {os.cpu_count()} cores, tiles: {library.core().tiles}")
    print(f"TensorFlow {tf.__version__}, Keras {keras.__version__}")
    for work in options.work or table.work:
        for row in table.rows(work, options):
            rows.append({"work": work, **row})
            print(rows[-1], file=sys.stderr, flush=True)  # Progress.
        keras.backend.clear_session()
    print(render(rows))


main()
