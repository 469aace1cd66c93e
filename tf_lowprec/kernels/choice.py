"""Chooses between the int8 kernel and a float32 product of the same mantissas.

The choice rests on the device and on the weight's shape, never on a timing, so that a resumed run
picks the kernels it had before.
"""

import functools
from pathlib import Path

import tensorflow as tf

# The narrowest side of a product for which int8 pays, by the CPU's best integer instructions.
_MATRIX_WIDTH = {"vnni": 64, "avx2": 64}
_CONVOLUTION_WIDTH = {"vnni": 64, "avx2": 128}


def cpu_flags() -> frozenset[str]:
    """The CPU's feature flags. Empty where Linux does not list them."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return frozenset()
    return frozenset(next((line for line in lines if line.startswith("flags")), "").split()[2:])


@functools.cache
def integer_unit() -> str | None:
    """`"vnni"`, `"avx2"`, or `None` where int8 products are not known to be fast."""
    if any(d.device_type != "CPU" for d in tf.config.get_visible_devices()):
        return None
    flags = cpu_flags()
    if flags & {"avx512_vnni", "avx_vnni"}:
        return "vnni"
    return "avx2" if "avx2" in flags else None


def int8_matrix(inner: int, outer: int) -> bool:
    unit = integer_unit()
    return unit is not None and min(inner, outer) >= _MATRIX_WIDTH[unit]


def int8_convolution(channels: int, filters: int, strides: tuple[int, ...]) -> bool:
    # With a stride, most terms of the input gradient's product are zeros.
    unit = integer_unit()
    return (
        unit is not None
        and min(channels, filters) >= _CONVOLUTION_WIDTH[unit]
        and max(strides) == 1
    )
