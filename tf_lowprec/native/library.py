"""Loads the core at its first use, and says where its ops may go."""

import contextlib
import contextvars
import ctypes
import dataclasses
import functools
import itertools
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tensorflow as tf

from tf_lowprec import _internals

SETTING = "TF_LOWPREC_KERNELS"
PATH = Path(__file__).with_name("_core.abi3.so")
_NOT_PORTABLE = (
    "It was traced with tf_lowprec's native kernels, which a process that loads it will not have. "
    "Save the `tf.function` itself, with an `input_signature`, in place of a concrete function: it "
    f"is then traced again with stock ops. Or trace and save with {SETTING}=stock."
)
_in_a_step = contextvars.ContextVar("in_a_step", default=False)


@dataclasses.dataclass(frozen=True)
class Core:
    """`tiles` names the instruction set. Without one, `obstacle` says why."""

    ops: Any = None
    tiles: str | None = None
    multiplies: bool = False
    obstacle: str = ""
    reaches_variables: bool = False


@functools.cache
def core() -> Core:
    chosen = os.environ.get(SETTING)
    if chosen == "stock":
        return Core(obstacle=f"{SETTING} is 'stock'")
    if any(device.device_type != "CPU" for device in tf.config.get_visible_devices()):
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
    """Why there is no core. `setup.py` leaves a log beside it, whose first line is the outcome."""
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
    """As TensorFlow counts its intra-op threads."""
    given = os.environ.get("TF_NUM_INTRAOP_THREADS", "")
    count = tf.config.threading.get_intra_op_parallelism_threads() or int(given.isdigit() and given)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return count if count > 0 else cores or 1


def ops() -> Any:
    """The native ops. A function that is traced with one can no longer be saved."""
    _internals.forbid_saving(_NOT_PORTABLE)
    return core().ops


def shaped(x: tf.Tensor, shape: Any) -> tf.Tensor:
    """Gives the result of an op its static shape, which the ops do not infer."""
    x.set_shape(shape)
    return x


def can_run() -> bool:
    """Whether a native op would work here. XLA cannot compile one, and a server has none."""
    return not (_internals.in_xla() or _internals.is_saving()) and core().tiles is not None


def obstacle_in(model: Any) -> str:
    """Why the steps of a Keras model or layer run no native op. Empty if they do."""
    if core().tiles is not None and getattr(model, "jit_compile", False):
        return "XLA compiles the model's steps; pass `jit_compile=False` to `compile`"
    return core().obstacle


def may_be_exported() -> bool:
    """Whether this may be a trace for inference, which anyone can go on to export."""
    is_ours = _in_a_step.get() or _internals.is_training() or _internals.is_recording()
    return not (tf.executing_eagerly() or is_ours)


def is_wanted() -> bool:
    return not may_be_exported() and can_run()


@contextlib.contextmanager
def in_a_step() -> Iterator[None]:
    """For a trace that is never exported, such as that of `predict`."""
    token = _in_a_step.set(True)
    try:
        yield
    finally:
        _in_a_step.reset(token)
