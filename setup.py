"""Package metadata, and the build of the native core. Tool settings are in pyproject.toml."""

import contextlib
import os
import platform
import re
import runpy
import shutil
import sys
import sysconfig
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import BaseError, CCompilerError, CompileError

# Lower bounds only. The tests run on them, and on the newest releases: see `.ci`.
EXAMPLES = [
    "tensorflow-datasets>=4.9.9",
    "importlib_resources>=6.4",  # tensorflow-datasets imports it without declaring it.
    "scikit-learn>=1.5",
    "matplotlib>=3.9",
    "pillow>=11.0",
    "tensorboard>=2.19",
]
LITERT = ["ai-edge-litert>=2.4.1"]  # 2.0.2 miscomputes an integer transformer under XNNPACK.
ONNX = ["tf2onnx>=1.17", "onnxruntime>=1.32"]
GGUF = ["gguf>=0.19"]
DEV = ["pytest>=9.0", "pytest-xdist>=3.6", "gfloat>=0.5", "build"]
DEV += ["ruff>=0.17", "mypy>=2.0", "import-linter>=2.6"]

# keras-hub 0.32 works with neither Keras 3.16.0 nor tokenizers 1.0, and does not say so itself.
HUB = ["keras-hub>=0.32", "keras<3.16", "tokenizers<1", "huggingface_hub", "safetensors"]

# Each of these files serves one instruction set, and is left out if the compiler lacks that set.
INSTRUCTION_SETS = {"avx2", "avx512", "vnni256", "vnni512", "arm_dot"}


def platform_flags() -> list[str]:
    """Returns the compiler's flags that only this platform needs."""
    if sys.platform != "darwin":
        # GCC 10 parks values in MMX registers and does not release them. Any x87 arithmetic in the
        # process, such as NumPy's `fmod`, would then give NaN.
        return ["-mno-mmx"] if platform.machine() == "x86_64" else []
    # python.org's Python passes on a deployment target of 10.9, which lacks C++17's aligned `new`.
    name = "MACOSX_DEPLOYMENT_TARGET"
    target = str(os.environ.get(name) or sysconfig.get_config_var(name) or "0")
    return [] if int(target.split(".")[0]) >= 11 else ["-mmacosx-version-min=11.0"]


# `make wheel` sets this. In any other build, the install goes on if the core fails.
NEEDS_CORE = os.environ.get("TF_LOWPREC_NEEDS_CORE") == "1"

# A library of TensorFlow ops, and no Python module.
CORE = Extension(
    "tf_lowprec.backend.native._core",
    sorted(map(str, Path("csrc").rglob("*.cc"))),
    include_dirs=["csrc"],
    depends=sorted(map(str, Path("csrc").rglob("*.h"))),
    # A fused multiply-add would make results depend on the CPU.
    extra_compile_args=["-std=c++17", "-O3", "-g0", "-pthread", "-fvisibility=hidden", "-Wno-psabi"]
    + ["-ffp-contract=off", "-fno-trapping-math", "-fno-math-errno", *platform_flags()],
    extra_link_args=["-pthread", *platform_flags()],
    libraries=["dl"],
    language="c++",
    optional=not NEEDS_CORE,
    py_limited_api=True,
)


def usable_cpus() -> int:
    """Counts the CPUs that this process may run on, within its container's quota."""
    has_affinity = hasattr(os, "sched_getaffinity")
    count = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):  # Without a quota, the file is absent or "max".
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        count = min(count, max(1, quota // period))
    return count


@contextlib.contextmanager
def recording(lines: list[str]) -> Iterator[None]:
    """Adds to `lines` what child processes write to standard error."""
    with tempfile.TemporaryFile("w+", errors="replace") as file:
        terminal = os.dup(2)
        os.dup2(file.fileno(), 2)
        try:
            yield
        finally:
            sys.stderr.flush()
            os.dup2(terminal, 2)
            os.close(terminal)
            file.seek(0)
            lines += file.read().splitlines()


def cause_of(error: Exception, output: list[str]) -> str:
    """The first error in the compiler's output, or else what setuptools says of the failure."""
    lines = [re.sub(r"\x1b\[[\d;]*[mK]", "", line).strip() for line in output]  # Without colours.
    pattern = r"error:|Error:|\bld(\.\w+)?: (?!warning)|cannot execute"
    return next((line for line in lines if re.search(pattern, line)), str(error))


class BuildCore(build_ext):
    """Builds the core in parallel, and leaves a log beside it.

    pip hides the output of an install that succeeds. So the first line of the log states the
    outcome, and the package quotes that line when it finds no core.
    """

    def get_ext_filename(self, fullname: str) -> str:
        """The name that the package looks for, whatever suffix this Python gives its modules."""
        return os.path.join(*fullname.split(".")) + ".abi3.so"

    def build_extension(self, extension: Extension) -> None:
        core = Path(self.get_ext_fullpath(extension.name))
        core.parent.mkdir(parents=True, exist_ok=True)
        core.unlink(missing_ok=True)  # An older core must not stand in for one that fails to build.
        self.left_out: set[str] = set()
        self.tolerated: list[str] = []  # What the compiler says of the instruction sets.
        output: list[str] = []
        compile_some = self.compiler.compile
        self.compiler.compile = lambda *args, **kw: self.compile_all(compile_some, *args, **kw)
        try:
            with recording(output):
                super().build_extension(extension)
        except (BaseError, CCompilerError) as error:
            outcome = f"Failed: {cause_of(error, output)}"
        else:
            names = ", ".join(sorted(self.left_out))
            outcome = f"Built without {names}" if names else "Built"
        log = "\n".join([outcome, *output, *self.tolerated, ""])
        core.with_suffix(".log").write_text(log, encoding="utf-8")
        if NEEDS_CORE and outcome != "Built":
            raise CompileError(f"A wheel for others needs every native kernel. {log}")
        if log != "Built\n":
            self.warn(f"tf_lowprec's native kernels: {log}")

    def compile_all(
        self, compile_some: Callable[..., list[str]], sources: list[str], **options: Any
    ) -> list[str]:
        """Tries the instruction sets first, and tells the other files which are left out."""

        def attempt(path: str) -> list[str]:
            try:
                return compile_some([path], **options)
            except CompileError:
                self.left_out.add(Path(path).stem)
                return []

        optional = [path for path in sources if Path(path).stem in INSTRUCTION_SETS]
        required = [path for path in sources if path not in optional]
        with ThreadPoolExecutor(usable_cpus()) as pool:
            with recording(self.tolerated):
                objects = sum(pool.map(attempt, optional), [])
            options["macros"] += [
                (f"LOWPREC_WITHOUT_{name.upper()}", "1") for name in self.left_out
            ]
            return sum(pool.map(lambda path: compile_some([path], **options), required), objects)

    def copy_extensions_to_source(self) -> None:
        """For an editable install, replaces both the core and its log in the source tree."""
        core = Path(self.get_ext_fullpath(CORE.name))
        core.unlink(missing_ok=True)
        super().copy_extensions_to_source()
        built = Path(self.build_lib, self.get_ext_filename(CORE.name))
        shutil.copyfile(built.with_suffix(".log"), core.with_suffix(".log"))


# Importing the package would load TensorFlow, so the version is read from its file.
VERSION = runpy.run_path(str(Path(__file__).parent / "tf_lowprec/_versioning.py"))["VERSION"]

setup(
    name="tf_lowprec",
    version=VERSION,
    description="Train Keras models in INT8, with no float master copy.",
    long_description=Path(__file__).with_name("README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    license="MIT",
    python_requires=">=3.11",
    packages=[*find_packages(include=["tf_lowprec", "tf_lowprec.*"]), "tf_lowprec.configs"],
    package_dir={"tf_lowprec.configs": "configs"},
    ext_modules=[] if sys.platform == "win32" else [CORE],  # The core needs POSIX's `dlopen`.
    cmdclass={"build_ext": BuildCore},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
    py_modules=["_tf_lowprec_command"],
    package_data={"tf_lowprec": ["py.typed"], "tf_lowprec.configs": ["*.toml"]},
    install_requires=[
        "tensorflow>=2.19",
        "keras>=3.10",
        "numpy>=2.0",
        "absl-py>=1.0",
        "h5py>=3.11",
        "pydantic>=2.10",
        "rich>=14.2",
    ],
    extras_require=dict(examples=EXAMPLES, litert=LITERT, onnx=ONNX, gguf=GGUF, hub=HUB, dev=DEV),
    entry_points={"console_scripts": ["tf-lowprec = _tf_lowprec_command:main"]},
)
