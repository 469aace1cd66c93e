"""Loads the compiled core at its first use, and takes the CPU's fastest tiles into use."""

import ctypes
import dataclasses
import functools
import itertools
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend import devices

SETTING = "TF_LOWPREC_KERNELS"
PATH = Path(__file__).with_name("_core.abi3.so")
_NOT_PORTABLE = (
    "It was traced with tf_lowprec's native kernels, which a process that loads it will not have. "
    "Save the `tf.function` itself, with an `input_signature`, in place of a concrete function: it "
    f"is then traced again with stock ops. Or trace and save with {SETTING}=stock."
)


@dataclasses.dataclass(frozen=True)
class Core:
    """The loaded core, or the reason why there is none.

    Attributes:
        ops: The module of its TensorFlow ops.
        tiles: The name of the instruction set in use.
        multiplies: Whether its products are to be used in place of float32 ones.
        obstacle: Why it cannot run. Empty if it can.
        reaches_variables: Whether this TensorFlow lets the update write to variables in place.
    """

    ops: Any = None
    tiles: str | None = None
    multiplies: bool = False
    obstacle: str = ""
    reaches_variables: bool = False


@functools.cache
def core() -> Core:
    """Loads the core. If that fails on a CPU, it warns once that the slow route is in use."""
    chosen = os.environ.get(SETTING)
    if chosen == "stock":
        return Core(obstacle=f"{SETTING} is 'stock'")
    if devices.has_accelerator():
        return Core(obstacle="the native kernels are for CPUs, and another device is visible")
    if not PATH.exists():
        return _slow(_why_absent())
    try:
        ops, library = tf.load_op_library(str(PATH)), ctypes.CDLL(str(PATH))
    except (tf.errors.OpError, OSError) as error:
        return _slow(f"its native kernels do not load: {error}")
    library.lowprec_missing.restype = library.lowprec_supported.restype = ctypes.c_char_p
    library.lowprec_start.restype = library.lowprec_reaches_variables.restype = ctypes.c_bool
    if missing := library.lowprec_missing():
        return _slow(f"TensorFlow {tf.__version__} lacks {missing.decode()}")
    found = itertools.takewhile(bool, map(library.lowprec_supported, itertools.count()))
    names = [name.decode() for name in found]
    if chosen and chosen not in names:
        choices = f"{', '.join(names)} and stock"
        raise ValueError(f"{SETTING} is {chosen!r}. This build on this CPU has {choices}.")
    for index, name in enumerate(names):
        if chosen and name != chosen:
            continue
        if library.lowprec_start(index, _threads()):
            # Float products are faster than the scalar tile.
            multiplies = name != "scalar" or name == chosen
            return Core(ops, name, multiplies, "", library.lowprec_reaches_variables())
        warnings.warn(f"The {name} tiles fail their check, and are not used.", stacklevel=2)
    return _slow("no tiles pass their check")


def _why_absent() -> str:
    """Says why there is no core. The build's log has the outcome in its first line."""
    if sys.platform == "win32":
        return "its native kernels do not support Windows; use WSL 2 to get them"
    log = PATH.with_suffix(".log")
    outcome = log.read_text("utf-8", "replace").partition("\n")[0] if log.exists() else ""
    if not outcome.startswith("Failed: "):
        return f"its native kernels are missing from {PATH.parent}; install it again with pip"
    cause = outcome.removeprefix("Failed: ")
    return f"its native kernels failed to build ({cause}); see {log}, and install it again"


def _slow(reason: str) -> Core:
    warnings.warn(f"tf_lowprec takes its slow route, because {reason}.", stacklevel=3)
    return Core(obstacle=reason)


def _threads() -> int:
    """Counts the threads to use, in the way that TensorFlow counts its intra-op threads."""
    given = os.environ.get("TF_NUM_INTRAOP_THREADS", "")
    count = tf.config.threading.get_intra_op_parallelism_threads() or int(given.isdigit() and given)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return count if count > 0 else cores or 1


def ops() -> Any:
    """Returns the native ops. A function that is traced with one can no longer be saved."""
    _internals.forbid_saving(_NOT_PORTABLE)
    return core().ops


def shaped(x: tf.Tensor, shape: Any) -> tf.Tensor:
    """Gives the result of an op its static shape, which the ops do not infer."""
    x.set_shape(shape)
    return x
