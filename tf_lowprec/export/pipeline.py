"""What every export does around its writer: check the place, try the result, and publish it."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import keras

from tf_lowprec.export import trial
from tf_lowprec.export.atomic import staged
from tf_lowprec.inspection.batches import Specs
from tf_lowprec.measure import progress

_TOLERANCE = 0.02  # Of the relative error. Layers in bfloat16 come near it, and a fault is far off.


@contextlib.contextmanager
def publishing(
    title: str, path: str | os.PathLike[str], overwrite: bool, marker: str | None = None
) -> Iterator[Path]:
    """Yields the place to write to, which becomes `path` if the block succeeds.

    The export is a file, or else a folder, which is replaced only if it holds the file `marker`.
    """
    if "://" in str(path):
        raise ValueError(f"`path` must be local; export there and copy. Received: path={path!r}")
    path = Path(path).absolute()
    if marker is None and path.is_dir():
        raise IsADirectoryError(f"`path` must name a file, and {path} is a directory.")
    is_taken = path.is_file() or (path.is_dir() and any(path.iterdir()))
    if marker is not None and overwrite and is_taken and not (path / marker).exists():
        raise FileExistsError(f"{path} is not {title}, so it is not overwritten.")
    with progress.shown(f"Exporting {title}"), staged(path, overwrite) as target:
        yield target


@contextlib.contextmanager
def tried(
    model: keras.Model,
    specs: Specs,
    request: trial.Arrays | None,
    runtime: str,
    loading: contextlib.AbstractContextManager[trial.Ask],
    is_repeatable: bool,
) -> Iterator[trial.Ask]:
    """Raises unless the `runtime` loads the export, and answers the request as the model does.

    It yields the loaded export. Without a request it only warns that the export is unchecked.
    """
    with contextlib.ExitStack() as stack:
        try:
            ask = stack.enter_context(loading)
            answer = None if request is None else ask(request)
        except Exception as failure:  # The runtimes' errors share no other base class.
            raise ValueError(
                f"The export of {model.name!r} fails in {runtime}, and is not published: "
                f"{trial.reason(failure)}"
            ) from None
        if request is None or answer is None:
            warnings.warn(
                f"The export loads, but has answered no request: {model.name!r} refuses made-up "
                f"inputs. Compare it with the model on your data, or give a SavedModel "
                f"`example_inputs`.",
                stacklevel=4,
            )
        elif is_repeatable:
            error = trial.error(answer, trial.expected(model, specs, [request])[0])
            if error > _TOLERANCE:
                raise ValueError(
                    f"The export of {model.name!r} answers with a relative error of {error:.2g} in "
                    f"{runtime}, and is not published."
                )
        yield ask
