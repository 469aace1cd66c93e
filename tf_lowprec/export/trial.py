"""Puts a request to an export before it is published."""

import contextlib
import inspect
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec.export import rewriting
from tf_lowprec.export.serving_function import SIGNATURE, infer
from tf_lowprec.inspection.batches import Specs
from tf_lowprec.measure.error import Error
from tf_lowprec.weights import weight_scope

Arrays = dict[str, np.ndarray]
Shapes = dict[str, tuple[int, ...]]
# For axes of no fixed size, in the order that they are tried.
_FREE_SIZES = (8, 32, 1, 64, 128, 224, 256, 1024)
_RANDOM = re.compile("Random|TruncatedNormal|Multinomial")
Ask = Callable[[Arrays], Arrays]


def expected(model: keras.Model, specs: Specs, requests: list[Arrays]) -> list[Arrays]:
    """Computes the model's own answers with float activations.

    As in an export, a state passes from each request to the next. The scope holds that state, so
    the model's own stays as it is.
    """
    inputs = ({name: tf.constant(x) for name, x in request.items()} for request in requests)
    with keras.StatelessScope():
        answers = (infer(model, weight_scope.ON_GRID, specs, each) for each in inputs)
        return [{k: y.numpy() for k, y in a.items() if isinstance(y, tf.Tensor)} for a in answers]


def made_up_request(
    model: keras.Model, specs: Specs, first: Iterable[Shapes] = ()
) -> Arrays | None:
    """Makes up a request that the model takes. `None` if it refuses all that were tried.

    The shapes of `first` are tried, and then single samples of some usual sizes.
    """
    flat, rng = keras.tree.flatten(specs), np.random.default_rng(0)

    def shape_of(spec: tf.TensorSpec, size: int) -> tuple[int, ...]:
        known = [None] if spec.shape.rank is None else spec.shape.as_list()
        return tuple(n if n is not None else size if i else 1 for i, n in enumerate(known))

    def values(dtype: tf.DType, shape: tuple[int, ...]) -> np.ndarray:
        if dtype == tf.string:
            return np.full(shape, b"1", object)
        x = rng.random(shape) if dtype.is_floating else np.ones(shape)
        return x.astype(dtype.as_numpy_dtype)

    is_fixed = all(spec.shape[1:].is_fully_defined() for spec in flat)
    sizes = _FREE_SIZES[: 1 if is_fixed else None]
    for shapes in [*first, *({spec.name: shape_of(spec, size) for spec in flat} for size in sizes)]:
        request = {spec.name: values(spec.dtype, shapes[spec.name]) for spec in flat}
        with contextlib.suppress(Exception):  # The user's code may raise anything.
            if all(y.size for y in expected(model, specs, [request])[0].values()):
                return request
    return None


@contextlib.contextmanager
def served(directory: Path) -> Iterator[Ask]:
    """Loads a SavedModel as TF-Serving does, into a session, and on the CPU."""
    config = tf.compat.v1.ConfigProto(device_count={"GPU": 0})
    # The loader's wrapper only prints a deprecation notice, which the user could do nothing about.
    load = inspect.unwrap(tf.compat.v1.saved_model.load)
    # To enter the session itself would take the caller's block out of eager mode.
    with contextlib.closing(tf.compat.v1.Session(graph=tf.Graph(), config=config)) as session:
        with session.graph.as_default():
            entry = load(session, ["serve"], str(directory)).signature_def
        inputs, outputs = entry[SIGNATURE].inputs, entry[SIGNATURE].outputs
        fetches = {name: output.name for name, output in outputs.items() if output.name}
        yield lambda request: session.run(fetches, {inputs[k].name: x for k, x in request.items()})


def is_random(graph_def: tf.compat.v1.GraphDef) -> bool:
    return any(_RANDOM.search(node.op) for node in rewriting.nodes(graph_def))


def error(got: Arrays, wanted: Arrays) -> float:
    """Finds the largest error of a float output. It is infinite for NaN or a wrong shape."""
    errors = [0.0]
    for name, y in wanted.items():
        if np.shape(got[name]) != np.shape(y):
            return np.inf
        if np.issubdtype(np.asarray(y).dtype, np.floating):
            own = Error(size=1e-12)  # An output of zeros may be off by a few last bits.
            own.add([y], [got[name]])
            errors.append(own.relative())
    return np.inf if np.isnan(errors).any() else max(errors)


def reason(failure: Exception) -> str:
    """Returns what one of TensorFlow's errors says, without its stack traces."""
    lines = [x.strip() for x in str(getattr(failure, "message", failure)).splitlines()]
    noise = ("File ", "Detected at", "Graph execution", "Original stack")
    said = (re.sub(r"\{\{function_node \w+\}\} ", "", x) for x in lines if not x.startswith(noise))
    return " ".join(filter(None, said))[:600]
