"""Recognizes `python -m tf_lowprec`, for which Python imports the package before the command.

An import registers our classes with Keras, which loads TensorFlow and takes seconds. The command
must answer `--help` and refuse a bad config before that. No program of a user's is recognized.
"""

import sys


def runs_as_module() -> bool:
    options = iter(sys.orig_argv[1:])
    for option in options:
        if option in ("-X", "-W"):
            next(options, None)
        elif option.startswith("-m"):
            return (option[2:] or next(options, None)) == "tf_lowprec"
        elif option == "-" or option.startswith("-c") or not option.startswith("-"):
            break
    return False
