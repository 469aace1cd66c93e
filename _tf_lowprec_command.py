"""The entry point of `tf-lowprec`. It lies outside the package, whose import loads TensorFlow."""

import importlib.util
import sys


def main() -> None:
    spec = importlib.util.find_spec("tf_lowprec")
    assert spec is not None
    sys.modules.setdefault(spec.name, importlib.util.module_from_spec(spec))  # Without `__init__`.
    from tf_lowprec.experiments import cli

    cli.main()
