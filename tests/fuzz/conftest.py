"""Seeded cases for fuzz tests, which take the fixture `cases` and loop `for rng in cases(n):`.

    FUZZ_SECONDS  Run each loop for this long, in place of its `n` cases.
    FUZZ_SEED     The seed of the run (default 0).
    FUZZ_CASE     Run only this case, to replay a failure.
    FUZZ_HANG     The seconds after which one case counts as hung (default 120).

A case depends only on the seed, the test's name and the case's number.
"""

import faulthandler
import itertools
import os
import subprocess
import sys
import time
import zlib

import numpy as np
import pytest

# A crash or a sanitizer ends pytest before it can report. This child process outlives it, and
# prints the last line that it was sent. An empty line says that no case is running.
WITNESS = """
import sys
line = ""
for line in sys.stdin:
    pass
if line.strip():
    print("\\nThe process crashed or hung. Replay it with:", line, file=sys.stderr)
"""


class Cases:
    """Hands one test its random generators, and remembers which case is running."""

    def __init__(self, test, witness, terminal):
        self.test, self.witness, self.terminal = test, witness, terminal
        self.seed = int(os.environ.get("FUZZ_SEED") or 0)
        self.count, self.seconds, self.replay = 0, 0.0, ""

    def __call__(self, n):
        limit = float(os.environ.get("FUZZ_SECONDS") or "inf")
        hang = float(os.environ.get("FUZZ_HANG") or 120)
        if os.environ.get("FUZZ_CASE"):
            numbers = [int(os.environ["FUZZ_CASE"])]
        else:
            numbers = range(n) if limit == float("inf") else itertools.count()
        name = zlib.crc32(self.test.name.encode())
        start = time.monotonic()
        for number in numbers:
            self.announce(f"FUZZ_SEED={self.seed} FUZZ_CASE={number} pytest '{self.test.nodeid}'")
            faulthandler.dump_traceback_later(hang, exit=True, file=self.terminal)
            self.count += 1
            began = time.monotonic()
            yield np.random.default_rng([self.seed, name, number])
            self.seconds += time.monotonic() - began
            if time.monotonic() - start >= limit:
                break
        self.stop()

    def announce(self, replay):
        self.replay = replay
        print(replay, file=self.witness, flush=True)

    def stop(self):
        faulthandler.cancel_dump_traceback_later()
        self.announce("")


@pytest.fixture(scope="session")
def terminal(pytestconfig):
    """The real standard error, which pytest's capture hides."""
    with pytestconfig.pluginmanager.getplugin("capturemanager").global_and_fixture_disabled():
        descriptor = os.dup(2)
    with open(descriptor, "w") as file:
        yield file


@pytest.fixture(scope="session")
def witness(terminal):
    command = [sys.executable, "-I", "-c", WITNESS]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=terminal, text=True) as child:
        yield child.stdin


@pytest.fixture
def cases(request, witness, terminal):
    """`cases(n)` yields a seeded `np.random.Generator` for each case."""
    running = Cases(request.node, witness, terminal)
    yield running
    running.stop()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    running = item.funcargs.get("cases")
    try:
        return (yield)
    except BaseException as error:
        if running and running.replay:
            error.add_note(f"Replay it with: {running.replay}")
        raise
    finally:
        if running:
            line = f"{running.count:>9} cases {running.seconds:>7.1f} s  seed {running.seed}"
            item.user_properties.append(("fuzz", line))


def pytest_terminal_summary(terminalreporter):
    lines = [
        f"{line}  {report.nodeid}"
        for outcome in ("passed", "failed")
        for report in terminalreporter.stats.get(outcome, [])
        for key, line in report.user_properties
        if key == "fuzz"
    ]
    if lines:
        terminalreporter.section("fuzzing")
        terminalreporter.line("\n".join(lines))
