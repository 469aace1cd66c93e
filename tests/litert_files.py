"""Runs and reads `.tflite` files with LiteRT's own tools, and none of the package's."""

import contextlib
import warnings

import keras
import numpy as np
import pytest
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.interpreter import Interpreter, OpResolverType

import tf_lowprec as lp

PER_CHANNEL = lp.Precision.per_channel()
both_modes = pytest.mark.parametrize("calibrated", [False, True], ids=["dynamic", "integer"])


@contextlib.contextmanager
def no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


def interpreters(path):
    """With XNNPACK, and with the built-in kernels alone."""
    kinds = OpResolverType.AUTO, OpResolverType.BUILTIN_WITHOUT_DEFAULT_DELEGATES
    return [Interpreter(str(path), experimental_op_resolver_type=kind) for kind in kinds]


def answers(path, x):
    """The outputs by name, from each interpreter."""
    runners = [interpreter.get_signature_runner() for interpreter in interpreters(path)]
    named = x if isinstance(x, dict) else dict.fromkeys(runners[0].get_input_details(), x)
    return [run(**named) for run in runners]


def error(path, model, x):
    wanted, *got = (
        np.concatenate([np.ravel(y) for y in keras.tree.flatten(outputs)])
        for outputs in (lp.dequantize_model(model)(x), *answers(path, x))
    )
    return max(np.linalg.norm(y - wanted) / np.linalg.norm(wanted) for y in got)


def constants(path):
    """Each stored tensor of two axes or more, and its scales."""
    file = schema.ModelT.InitFromPackedBuf(path.read_bytes(), 0)
    dtypes = {getattr(schema.TensorType, n.upper()): n for n in ("int8", "int16", "float32")}
    return [
        (np.frombuffer(data, dtypes[t.type]).reshape(t.shape), getattr(t.quantization, "scale", 0))
        for graph in file.subgraphs
        for t in graph.tensors
        if (data := file.buffers[t.buffer].data) is not None
        and t.type in dtypes
        and len(t.shape) > 1
    ]


def trained(model, tmp_path):
    lp.save_fixed_point(model, tmp_path / "w.npz", overwrite=True)
    return np.load(tmp_path / "w.npz")


def holds(path, mantissas):
    return any(
        v.dtype == mantissas.dtype and np.array_equal(v, mantissas) for v, _ in constants(path)
    )


def ops(path):
    """The name of each op, and the dtype of its result."""
    interpreter = interpreters(path)[1]
    dtypes = {t["index"]: t["dtype"].__name__ for t in interpreter.get_tensor_details()}
    return [(op["op_name"], dtypes[op["outputs"][0]]) for op in interpreter._get_ops_details()]
