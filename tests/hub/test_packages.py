"""What `make wheel` has left in dist/, and an install from git, each away from the checkout."""

import re
import shutil
import subprocess
import sys
import tarfile

import pytest
from support import ROOT, python_blocks, run_python

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("usual_allocator")]

AFTER = """
assert "/installed/" in lp.__file__, lp.__file__
from tf_lowprec import backend
assert not backend.obstacle_in(None)
"""


@pytest.fixture
def source(tmp_path):
    (archive,) = ROOT.glob("dist/*.tar.gz")
    with tarfile.open(archive) as opened:
        for member in opened:
            if member.isfile():
                path = tmp_path / "source" / member.name.partition("/")[2]
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(opened.extractfile(member).read())
    return tmp_path / "source"


def install(what, folder):
    options = "--quiet", "--no-compile", "--no-deps", "--target", folder / "installed"
    subprocess.run([sys.executable, "-m", "pip", "install", *options, what], check=True)
    return {"cwd": folder, "PYTHONPATH": str(folder / "installed"), "PATH": ""}


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_readme_runs_on_the_native_kernels_without_a_compiler(route, source, tmp_path):
    (what,) = ROOT.glob("dist/*-manylinux*.whl")
    if route == "git":
        shutil.copy(ROOT / ".gitignore", source)
        git = ["git", "-c", "user.name=test", "-c", "user.email=", "-C", source]
        for command in (["init"], ["add", "."], ["commit", "-m", "All"]):
            subprocess.run(git + command, check=True, capture_output=True)
        what = f"git+{source.as_uri()}"
    place = install(what, tmp_path)
    blocks = ["import sys; sys.stderr = sys.stdout", *python_blocks(ROOT / "README.md"), AFTER]
    (tmp_path / "page.py").write_text("\n".join(blocks), "utf-8")
    output = run_python("page.py", **place)
    good, bad = re.search(r"positive: \[(\S+) +(\S+) *\]", output).groups()
    assert float(good) > 0.6 and float(bad) < 0.4
    assert "is deprecated" not in output and "slow route" not in output


def test_the_wheel_has_the_configs_and_runs_the_sdists_tests(source, tmp_path):
    place = install(*ROOT.glob("dist/*-manylinux*.whl"), tmp_path)
    finds = "from tf_lowprec.experiments import cli; print(cli._config('configs/mnist.toml'))"
    found = run_python("-c", finds, **place).strip()
    assert found == str(tmp_path / "installed/tf_lowprec/configs/mnist.toml")
    for config in ROOT.glob("configs/*.toml"):
        for folder in (source, tmp_path / "installed/tf_lowprec"):
            assert (folder / "configs" / config.name).read_bytes() == config.read_bytes()
    shutil.copy(*tmp_path.glob("installed/**/_core.abi3.so"), source / "tf_lowprec/backend/native")
    # Every test is imported. Those that read the project's other files run.
    chosen = "-k", "test_manual or v1_integer or test_missing_compiler", "-m", "not slow"
    output = run_python("-m", "pytest", "-q", *chosen, cwd=source, PYTHONPATH="")
    assert int(re.search(r"(\d+) passed", output)[1]) > 20
