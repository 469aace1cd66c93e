"""Mistakes that the user can put right."""

import importlib.util


def one_line(text: str) -> str:
    """`text` without line breaks, and with escapes for what cannot be printed.

    File names and config values can hold both.
    """
    words = " ".join(text.splitlines())
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in words)


class UserError(Exception):
    """The command prints this as one line, without a traceback, and exits with a failure."""

    def __init__(self, message: str) -> None:
        super().__init__(one_line(message))


def require(*modules: str, extra: str = "examples") -> None:
    """Raises unless the given modules of an extra are installed."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise UserError(
                f"this needs {module}, which is part of the {extra} extra: "
                f"run pip install 'tf_lowprec[{extra}]', or pip install '.[{extra}]' in a checkout"
            )
