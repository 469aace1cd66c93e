"""Package metadata. Tool settings are in pyproject.toml."""

from pathlib import Path

from setuptools import find_packages, setup

# Lower bounds only. The tests run on them, and on the newest releases: see `.ci`.
EXAMPLES = [
    "tensorflow-datasets>=4.9.9",
    "importlib_resources>=6.4",  # tensorflow-datasets imports it without declaring it.
    "scikit-learn>=1.5",
    "matplotlib>=3.9",
    "pillow>=11.0",
    "tensorboard>=2.19",
]
DEV = ["pytest>=9.0", "pytest-xdist>=3.6", "ruff>=0.17", "mypy>=2.0", "build"]

setup(
    name="tf_lowprec",
    version="0.1.0",
    description="Train Keras models in INT8, with no float master copy.",
    long_description=Path(__file__).with_name("README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    license="MIT",
    python_requires=">=3.11",
    packages=find_packages(include=["tf_lowprec", "tf_lowprec.*"]),
    py_modules=["_tf_lowprec_command"],
    package_data={"tf_lowprec": ["py.typed"]},
    install_requires=[
        "tensorflow>=2.19",
        "keras>=3.10",
        "numpy>=2.0",
        "absl-py>=1.0",
        "h5py>=3.11",
    ],
    extras_require={"examples": EXAMPLES, "dev": DEV},
    entry_points={"console_scripts": ["tf-lowprec = _tf_lowprec_command:main"]},
)
