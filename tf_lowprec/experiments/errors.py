"""Mistakes that the user can put right."""

import importlib.util


class UserError(Exception):
    """The command prints this as one line, without a traceback, and exits with a failure."""


def require(*modules: str, extra: str = "examples") -> None:
    """Raises unless the given modules of an extra are installed."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise UserError(
                f"this needs {module}, which is part of the {extra} extra: "
                f"run pip install 'tf_lowprec[{extra}]', or pip install '.[{extra}]' in a checkout"
            )
