"""Tells the `tf-lowprec` command from a program that imports the library.

An import must register our classes with Keras, which loads TensorFlow and takes seconds. The
command must answer `--help` and refuse a bad config before that, so it loads the library on first
use instead.
"""

import sys
from pathlib import Path


def is_command() -> bool:
    """Whether this process is `tf-lowprec` or `python -m tf_lowprec`."""
    argv = getattr(sys, "argv", None) or [""]
    if argv[0] == "-m":  # Python is still looking for the module to run.
        return sys.orig_argv[-len(argv)] in ("tf_lowprec", "-mtf_lowprec")
    return Path(argv[0]).stem == "tf-lowprec"
