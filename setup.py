"""Package metadata. Tool settings are in pyproject.toml."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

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
DEV = ["pytest>=9.0", "pytest-xdist>=3.6", "ruff>=0.17", "mypy>=2.0", "build", "gfloat>=0.5"]

# A library of TensorFlow ops, and no Python module. Without a compiler the install goes on.
CORE = Extension(
    "tf_lowprec.native._core",
    sorted(map(str, Path("native").rglob("*.cc"))),
    depends=sorted(map(str, Path("native").rglob("*.h"))),
    # A fused multiply-add would make results depend on the CPU.
    extra_compile_args=["-std=c++17", "-O3", "-g0", "-pthread", "-fvisibility=hidden"]
    + ["-ffp-contract=off", "-fno-trapping-math", "-fno-math-errno"],
    extra_link_args=["-pthread"],
    libraries=["dl"],
    language="c++",
    optional=True,
    py_limited_api=True,
)


class BuildInParallel(build_ext):
    def build_extension(self, extension: Extension) -> None:
        compile_some = self.compiler.compile

        def compile_all(sources: list[str], **options: Any) -> list[str]:
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                return sum(pool.map(lambda path: compile_some([path], **options), sources), [])

        self.compiler.compile = compile_all
        super().build_extension(extension)


setup(
    name="tf_lowprec",
    version="0.1.0",
    description="Train Keras models in INT8, with no float master copy.",
    long_description=Path(__file__).with_name("README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    license="MIT",
    python_requires=">=3.11",
    packages=find_packages(include=["tf_lowprec", "tf_lowprec.*"]),
    ext_modules=[CORE],
    cmdclass={"build_ext": BuildInParallel},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
    py_modules=["_tf_lowprec_command"],
    package_data={"tf_lowprec": ["py.typed"]},
    install_requires=[
        "tensorflow>=2.19",
        "keras>=3.10",
        "numpy>=2.0",
        "absl-py>=1.0",
        "h5py>=3.11",
    ],
    extras_require={"examples": EXAMPLES, "litert": LITERT, "dev": DEV},
    entry_points={"console_scripts": ["tf-lowprec = _tf_lowprec_command:main"]},
)
