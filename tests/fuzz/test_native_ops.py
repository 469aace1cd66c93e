"""Calls every native op with random arguments, and expects a result or an error with a cause.

A result must not depend on the tiles or the threads, and that of a product must equal NumPy's.
`FUZZ_LIBRARY` names another build of the ops: `make fuzz` gives the one with the sanitizers.
"""

import collections
import ctypes
import itertools
import os
import re
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf
from fuzz.native_calls import GENERATORS, draw_call

from tf_lowprec.backend.native import library

PRODUCTS = {"lowprec_output", "lowprec_input_gradient", "lowprec_weight_gradient"}
IN_PLACE = {"lowprec_update", "lowprec_update_rows", "lowprec_update_split"}

# This has to happen on import, because a process can load only one build.
if os.environ.get("FUZZ_LIBRARY"):
    library.PATH = Path(os.environ["FUZZ_LIBRARY"]).resolve(strict=True)


def load():
    """The ops, and the C functions of their library."""
    if os.environ.get(library.SETTING) == "stock":
        pytest.skip("the native ops are turned off")
    assert library.ops(), library.core().obstacle
    return library.ops(), ctypes.CDLL(str(library.PATH))


def run(ops, name, call):
    """The op's results. Those that work in place get variables, which count among the results."""
    call, variables = dict(call), {}
    if name in IN_PLACE:  # An array that is given twice becomes one variable.
        variables = {id(x): (x, tf.Variable(x)) for x in call["variables"]}
        call["variables"] = [variables[id(x)][1].handle for x in call["variables"]]
        # A variable that has been read shares its memory, and the op then has to copy it.
        readers = [(x, v.value()) for x, v in variables.values() if x.size % 2]
    call = tf.nest.map_structure(lambda x: tf.constant(x) if isinstance(x, np.ndarray) else x, call)
    results = None
    try:
        results = tf.nest.flatten(getattr(ops, name)(**call))
    finally:
        if variables:
            unchanged = readers + ([] if results and results[0] else list(variables.values()))
            if results is None or not call["spreads"]:
                assert all(x.tobytes() == np.array(v).tobytes() for x, v in unchanged)
    return [np.array(x) for x in results + [v for _, v in variables.values()]]


def taps_of(call, x, kernel, y):
    """For each tap of a convolution: its index, the inputs it reads, and the outputs they go to."""
    axes = []
    names = "dhw" if len(x) == 5 else "hw"
    for name, size, taps, out in zip(names, x[1:-1], kernel[:-2], y[1:-1], strict=False):
        stride, dilation = call[f"stride_{name}"], call[f"dilation_{name}"]
        reach = (taps - 1) * dilation
        before = [0, max((out - 1) * stride + reach + 1 - size, 0) // 2, reach][call["padding"]]
        sources = np.arange(taps)[:, None] * dilation + np.arange(out) * stride - before
        inside = (sources >= 0) & (sources < size)
        used = np.flatnonzero(inside.any(1))
        axes.append([(tap, sources[tap, inside[tap]], np.flatnonzero(inside[tap])) for tap in used])
    for links in itertools.product(*axes):
        tap, reads, writes = ([link[i] for link in links] for i in range(3))
        yield tuple(tap), (slice(None), *np.ix_(*reads)), (slice(None), *np.ix_(*writes))


def listed(call, key):
    """An operand's outliers in their places, among zeros."""
    found, entries = np.zeros(call[key].size), call[f"{key}_outliers"]
    found[entries >> 24] = entries << 40 >> 40
    return found.reshape(call[key].shape)


def sums_of(call, shape, x=None, kernel=None, g=None):
    """The operand that is not given, as the product of the other two, in float64."""
    role = "x" if x is None else "g" if g is None else "kernel"
    x, kernel, g = (np.zeros(shape) if a is None else np.float64(a) for a in (x, kernel, g))
    result = {"x": x, "kernel": kernel, "g": g}[role]
    if not (x.size and kernel.size and g.size):
        return result
    if call["transposed"]:  # It is the gradient of a plain product.
        x, g, role = g, x, {"x": "g", "g": "x"}.get(role, role)
    if call["depthwise"]:
        kernel = kernel.reshape(*kernel.shape[:-2], 1, -1)
    if call["batched"]:
        x, g = (a.reshape(len(kernel), -1, a.shape[-1]) for a in (x, g))
        links = [(i, i, i) for i in range(len(x))]
    else:
        links = taps_of(call, x.shape, kernel.shape, g.shape)
    groups = x.shape[-1] // kernel.shape[-2]
    for tap, read, written in links:
        # These have an axis for the groups, and then those of a matrix.
        a, w, b = (
            z.reshape(-1, groups, z.shape[-1] // groups).swapaxes(0, 1)
            for z in (x[read], kernel[tap], g[written])
        )
        found = a @ w if role == "g" else b @ w.mT if role == "x" else a.mT @ b
        to, at = {"g": (g, written), "x": (x, read), "kernel": (kernel, tap)}[role]
        to[at] += found.swapaxes(0, 1).reshape(to[at].shape)
    return result


def exact_product(name, call, shape):
    """The result of one of the three products, and by how much float64 sums of it may differ."""

    def largest(key):
        return 2.0 ** call[f"{key}_exponents"].max(initial=-100)

    def by_channel(key):
        return 2.0 ** call[f"{key}_exponents"].ravel()

    def by_row(key):
        steps, like = by_channel(key), call[key].shape
        rows = like[:-1] if call["batched"] and steps.size != 1 else (steps.size,)
        return steps.reshape(*rows, *[1] * (len(like) - len(rows)))

    if name == "lowprec_output":
        y = sums_of(call, shape, x=call["x"] + listed(call, "x"), kernel=call["kernel"])
        y = np.float32(y * by_row("x") * by_channel("kernel"))
        return y + call["bias"] if call["bias"].size else y, 0
    g = call["g"] + listed(call, "g")
    if name == "lowprec_input_gradient":
        dx = sums_of(call, shape, g=g, kernel=call["kernel"])
        return np.float32(dx * by_row("g") * largest("kernel")), 0
    dw = sums_of(call, shape, x=call["x"], g=g * by_channel("g")) * largest("x")
    x, unrounded = listed(call, "x") * by_row("x"), call["unrounded"]
    # The input's outliers multiply floats, so the order of those sums matters.
    slack = 2.0**-45 * sums_of(call, shape, x=abs(x), g=abs(unrounded))
    return np.float32(dw + sums_of(call, shape, x=x, g=unrounded)), slack


# An op's own refusal, or TensorFlow's of a dtype.
CAUSE = re.compile(r"Lowprec\w+: (?!std::)\S+ \S+|was expected to be a|Value for attr '\w' of")


def described(call):
    return tf.nest.map_structure(
        lambda x: f"{x.dtype}{list(x.shape)}" if isinstance(x, np.ndarray) else x, call
    )


@pytest.fixture
def ops_and_tiles():
    """The ops, and a function that takes other tiles and another number of threads into use."""
    ops, functions = load()
    functions.lowprec_supported.restype = ctypes.c_char_p
    functions.lowprec_start.restype = ctypes.c_bool
    found = itertools.takewhile(bool, map(functions.lowprec_supported, itertools.count()))
    names = [name.decode() for name in found]

    def vary(rng):
        assert functions.lowprec_start(int(rng.integers(len(names))), int(rng.choice([1, 1, 3])))

    yield ops, vary
    functions.lowprec_start(names.index(library.core().tiles), library._threads())


def test_every_op_has_a_generator():
    assert {name for name in dir(load()[0]) if name.startswith("lowprec_")} == {
        name + suffix for name in GENERATORS for suffix in ("", "_eager_fallback")
    }


def test_an_op_answers_or_names_the_cause(cases, ops_and_tiles):
    (ops, vary), counts = ops_and_tiles, collections.Counter()
    names = [n for n in GENERATORS if n not in IN_PLACE or library.core().reaches_variables]
    for number, rng in enumerate(cases(2000)):
        if number % 1000 == 0:  # This empties TensorFlow's cache of a kernel for each call.
            tf.random.set_seed(0)
        vary(rng)
        name = names[rng.integers(len(names))]
        call, is_valid, is_finite = draw_call(rng, name)
        if os.environ.get("FUZZ_CASE"):
            print(name, described(call), flush=True)
        try:
            results = run(ops, name, call)
        except tf.errors.InvalidArgumentError as error:
            assert not is_valid and CAUSE.search(error.message), (name, described(call))
            counts[name, "refused"] += 1
            continue
        counts[name, "accepted"] += 1
        label = f"{name} {described(call)}"
        # `make fuzz` fills new memory with NaN, so this also finds a float that was never written.
        assert not is_finite or all(np.isfinite(x).all() for x in results), label
        if is_finite and name in PRODUCTS and results[0].size:
            expected, slack = exact_product(name, call, results[0].shape)
            slack = slack + (slack > 0) * np.spacing(abs(expected))
            assert np.all(abs(results[0] - expected) <= slack), label
            counts[name, "compared"] += 1
        elif is_valid:
            counts[name, "compared"] += 1
            vary(rng)
            for first, second in zip(results, run(ops, name, call), strict=True):
                np.testing.assert_array_equal(first, second, label, strict=True)
    for name in names:
        found = {outcome: counts[name, outcome] for outcome in ("accepted", "compared", "refused")}
        print(name, found)
        assert os.environ.get("FUZZ_CASE") or all(found.values())
