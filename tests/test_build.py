"""What `setup.py` does with a compiler that fails, and what the package then says."""

import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT

from tf_lowprec.backend.native import library

# Refuses any command that holds $REFUSED. To be quick, it compiles only the file that chooses the
# tiles, and writes an empty file for every other step.
COMPILER = """#!/bin/sh
case "$*" in
  *"$REFUSED"*) echo "In some function:" >&2; echo "$COMPLAINT" >&2; exit 1;;
  *cpu.cc*) [ -n "$REAL" ] && exec $REAL "$@" -O0;;
esac
while [ "$1" != -o ]; do shift; done
: > "$2"
"""

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows builds no core")


@pytest.fixture
def build(tmp_path, monkeypatch):
    """Builds a copy of the source in place, over an older core. Returns the log's lines."""
    shutil.copytree(ROOT / "csrc", tmp_path / "csrc")
    for name in ("setup.py", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    core = tmp_path / library.PATH.relative_to(library.PATH.parents[3])
    core.parent.mkdir(parents=True)
    shutil.copy(ROOT / "tf_lowprec/_versioning.py", tmp_path / "tf_lowprec")
    core.write_text("an older core")
    monkeypatch.setattr(library, "PATH", core)
    monkeypatch.delenv(library.SETTING, raising=False)
    compiler = tmp_path / "compiler"
    compiler.write_text(COMPILER)
    compiler.chmod(0o755)

    def run(compiler=compiler, **settings):
        tools = dict.fromkeys(["CC", "CXX", "LDSHARED", "LDCXXSHARED"], str(compiler))
        command = [sys.executable, "setup.py", "build_ext", "--inplace"]
        subprocess.run(command, cwd=tmp_path, env=os.environ | tools | settings, check=True)
        return core.with_suffix(".log").read_text().splitlines()

    return run


def obstacle():
    with pytest.warns(UserWarning, match="slow route") as warned:
        core = library.core.__wrapped__()
    assert core.tiles is None and core.obstacle in str(warned[0].message)
    return core.obstacle


@pytest.mark.skipif(not shutil.which("c++"), reason="there is no compiler")
def test_a_tile_that_the_compiler_lacks_is_left_out(build, tmp_path):
    on_x86 = os.uname().machine == "x86_64"
    file, symbol = ("vnni256", b"kVnni256Tiles") if on_x86 else ("arm_dot", b"kDotTiles")
    log = build(REFUSED=f"{file}.cc", COMPLAINT="error: unknown target", REAL="c++")
    assert log[0] == f"Built without {file}" and "error: unknown target" in log
    assert library.PATH.read_bytes() == b""
    (choice,) = (path.read_bytes() for path in tmp_path.rglob("cpu.o"))
    assert symbol not in choice and b"kScalarTiles" in choice
    assert b"kVnni512Tiles" in choice or not on_x86


@pytest.mark.parametrize(
    "refused, complaint",
    [
        ("matrix.cc", "matrix.cc:3:1: fatal error: optional: No such file or directory"),
        ("-std=c++17", "g++: error: unrecognized command line option '-std=c++17'"),
        ("-ldl", "/usr/bin/ld: cannot find -lstdc++"),
    ],
    ids=["one file", "every file", "the link"],
)
def test_a_failed_build_shows_its_cause_and_leaves_no_older_core(build, refused, complaint):
    assert build(REFUSED=refused, COMPLAINT=complaint)[0] == f"Failed: {complaint}"
    assert not library.PATH.exists()
    assert f"({complaint}); see {library.PATH.with_suffix('.log')}" in obstacle()


@pytest.mark.skipif(sys.platform != "linux" or os.uname().machine != "x86_64", reason="no MMX")
def test_the_compiler_is_told_to_leave_the_mmx_registers_alone(build):
    assert build(REFUSED="-mno-mmx", COMPLAINT="error: told so")[0] == "Failed: error: told so"


@pytest.mark.parametrize("refused", ["matrix.cc", "-ldl", "/avx2.cc"])
def test_a_wheel_for_others_fails_without_its_whole_core(build, refused, capfd):
    with pytest.raises(subprocess.CalledProcessError):
        build(REFUSED=refused, COMPLAINT="error: refused", TF_LOWPREC_NEEDS_CORE="1")
    assert "needs every native kernel" in capfd.readouterr().err


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="a process cannot be confined")
def test_a_process_with_one_cpu_starts_one_compiler_at_a_time(build, tmp_path):
    # A second compiler at the same time cannot make the folder.
    script = tmp_path / "alone"
    script.write_text('#!/bin/sh\nmkdir busy && sleep 0.02 && ./compiler "$@" && rmdir busy\n')
    script.chmod(0o755)
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert build(compiler=script, REFUSED="nothing") == ["Built"]
    finally:
        os.sched_setaffinity(0, allowed)


def test_a_missing_compiler_is_named(build):
    build(compiler="no-such-compiler")
    assert "no-such-compiler" in obstacle()


def test_windows_is_not_told_to_get_a_compiler(monkeypatch, tmp_path):
    monkeypatch.setattr(library, "PATH", tmp_path / "absent.so")
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        reason = library._why_absent()
    assert "Windows" in reason and "compiler" not in reason
