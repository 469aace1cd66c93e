"""TF-Serving's warm-up file: a TFRecord of `PredictionLog` messages, with a made-up request.

The few fields are written by hand, because the package with TF-Serving's messages pins its own
TensorFlow. Their numbers are those of `prediction_log.proto` and `predict.proto`.
"""

import contextlib
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec.export import trial
from tf_lowprec.inspection.batches import Specs

_PREDICT_LOG = 6  # PredictionLog.predict_log
_REQUEST = 1  # PredictLog.request
_MODEL_SPEC, _INPUTS = 1, 2  # PredictRequest
_SIGNATURE_NAME = 3  # ModelSpec.signature_name
_KEY, _VALUE = 1, 2  # An entry of any map.


def made_up(model: keras.Model, specs: Specs, given: trial.Arrays | None) -> trial.Arrays | None:
    """Makes up a request in the shapes of the given one, and of one sample if the model takes that.

    A server sends its warm-up through its batcher, and does not load the model if the request has
    more samples than `max_batch_size`.
    """
    example = {name: x.shape for name, x in (given or {}).items()}
    shapes = [example] if given else []  # Its first axis may be no batch.
    is_free = all(spec.shape.rank and spec.shape[0] is None for spec in keras.tree.flatten(specs))
    if is_free and len({shape[0] for shape in example.values()}) == 1:
        shapes.insert(0, {name: (1, *shape[1:]) for name, shape in example.items()})
    return trial.made_up_request(model, specs, shapes)


def answered(ask: trial.Ask, request: trial.Arrays) -> trial.Arrays | None:
    """Returns `request` if `ask` answers it, since a server loads no model whose warm-up fails.

    If that works too, each input is filled with one value, and so takes a few bytes in the file.
    """
    filled = {name: np.resize(x.ravel()[:1], x.shape) for name, x in request.items()}
    for each in (filled, request):
        with contextlib.suppress(tf.errors.OpError):
            ask(each)
            return each
    return None


def write(directory: Path, inputs: trial.Arrays) -> None:
    request = _field(_MODEL_SPEC, _field(_SIGNATURE_NAME, b"serving_default"))
    for name, value in inputs.items():
        is_filled = value.size and (value == value.flat[0]).all()
        stored = np.asarray(value.flat[0], value.dtype) if is_filled else value
        tensor = tf.make_tensor_proto(stored, shape=value.shape).SerializeToString()
        request += _field(_INPUTS, _field(_KEY, name.encode()) + _field(_VALUE, tensor))
    path = directory / "assets.extra" / "tf_serving_warmup_requests"
    path.parent.mkdir()
    with tf.io.TFRecordWriter(str(path)) as writer:
        writer.write(_field(_PREDICT_LOG, _field(_REQUEST, request)))


def _field(number: int, payload: bytes) -> bytes:
    """A length-delimited protocol buffer field."""
    size, header = len(payload), [number << 3 | 2]
    while size >= 0x80:
        header.append(size & 0x7F | 0x80)
        size >>= 7
    return bytes([*header, size]) + payload
