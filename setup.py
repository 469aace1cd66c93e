"""Package metadata. Tool settings are in pyproject.toml."""

from pathlib import Path

from setuptools import find_packages, setup

EXAMPLES = [
    "tensorflow-datasets==4.9.10",
    "importlib_resources==7.1.0",  # tensorflow-datasets imports it without declaring it.
    "scikit-learn==1.9.1",
    "matplotlib==3.11.2",
    "pillow==13.0.0",
    "tensorboard==2.22.0",
]
DEV = ["pytest==9.2.0", "pytest-xdist==3.9.0", "ruff==0.17.8", "mypy==2.5.0", "build"]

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
    # Both ends of each range have run the tests.
    install_requires=[
        "tensorflow>=2.21.0,<=2.22.0",
        "keras==3.16.0",
        "numpy>=2.0.0,<=2.4.6",
        "absl-py>=1.0.0,<=2.5.1",
    ],
    extras_require={"examples": EXAMPLES, "dev": DEV},
    entry_points={"console_scripts": ["tf-lowprec = _tf_lowprec_command:main"]},
)
