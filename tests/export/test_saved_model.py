import gc
import re
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
import zoo
from keras import layers as L
from support import (
    PAPER,
    ROOT,
    assert_close,
    assert_same,
    floats,
    integers,
    mlp,
    normal,
    run_python,
)

import tf_lowprec as lp

KINDS = ["convolutional", "recurrent", "attention", "subclassed", "tied"]


def serving(path):
    loaded = tf.saved_model.load(str(path))
    return lambda **named: loaded.signatures["serving_default"](
        **{k: tf.constant(v) for k, v in named.items()}
    )


def signature(path):
    function = tf.saved_model.load(str(path)).signatures["serving_default"]
    inputs = {
        k: (v.dtype.name, v.shape.as_list())
        for k, v in function.structured_input_signature[1].items()
    }
    return inputs, {k: v.dtype.name for k, v in function.structured_outputs.items()}


@pytest.mark.slow
def test_runs_in_a_session_without_the_package(engine, tmp_path):
    expected = {}
    for kind in KINDS:
        model, x = zoo.MODELS[kind]()
        model = lp.quantize_model(model, PAPER, engine=engine)
        for activations, reference in [("float", lp.dequantize_model(model)), ("dynamic", model)]:
            path = tmp_path / kind / activations / "1"
            lp.export_saved_model(model, path, activations=activations)
            name = model.inputs[0].name if hasattr(model, "inputs") else "inputs"
            np.savez(f"{path}.npz", **{name: x})
            expected[path] = reference(x)
            graph = (path / "saved_model.pb").read_bytes()
            assert not re.search(rb"XlaMustCompile|PyFunc|_gradient_op_type", graph)
    run_python(ROOT / "tests/export/serve_without_package.py", *expected)
    for path, y in expected.items():
        assert_close(list(np.load(f"{path}.answer.npz").values()), y, 1e-6)


@pytest.mark.slow
def test_saved_model_cli_runs_an_export(tmp_path):
    model, x = lp.quantize_model(mlp(4, 3), PAPER, engine="integer"), normal(2, 6)
    lp.export_saved_model(model, tmp_path / "1")
    np.save(tmp_path / "x.npy", x)
    arguments = (
        "run --dir 1 --tag_set serve --signature_def serving_default --inputs x=x.npy --outdir out"
    )
    run_python(Path(sys.executable).with_name("saved_model_cli"), *arguments.split(), cwd=tmp_path)
    assert_close(np.load(tmp_path / "out/head.npy"), lp.dequantize_model(model)(x), 1e-6)


def test_a_million_weights_take_a_megabyte_and_are_decoded_at_load(engine, tmp_path):
    model = lp.quantize_model(mlp(500, 500, 500, 10, inputs=1000), PAPER, engine=engine)
    model.compile(lp.LazyAdam(), "mse")
    model.optimizer.build(model.trainable_variables)
    lp.export_saved_model(model, tmp_path / "1")
    assert (
        sum(f.stat().st_size for f in tmp_path.rglob("*") if f.is_file())
        < 1.1 * model.count_params()
    )
    reader = tf.train.load_checkpoint(str(tmp_path / "1/variables/variables"))
    stored = [
        reader.get_tensor(k) for k, d in reader.get_variable_to_dtype_map().items() if d == tf.int8
    ]
    mantissas = [lp.DynamicFixedPoint(8).encode(w)[0].numpy() for w in floats(model)]
    assert sum(a.size for a in stored) == sum(m.size for m in mantissas)
    assert all(any(m.tobytes() in a.tobytes() for a in stored) for m in mantissas)
    graph = (
        tf.saved_model.load(str(tmp_path / "1")).signatures["serving_default"].graph.as_graph_def()
    )
    ops = {node.op for function in graph.library.function for node in function.node_def}
    assert "MatMul" in ops and not ops & {"Cast", "Mul"}


@pytest.mark.slow
def test_a_deep_model_of_a_million_weights_stays_small(tmp_path):
    blocks = [(L.Conv2D(128, 3), L.BatchNormalization(), L.ReLU()) for _ in range(8)]
    model = keras.Sequential([keras.Input((32, 32, 3)), *keras.tree.flatten(blocks)])
    lp.export_saved_model(
        lp.quantize_model(model, PAPER, classifier=None, engine="simulated"), tmp_path / "1"
    )
    size = sum(f.stat().st_size for f in tmp_path.rglob("*") if f.is_file())
    assert 1e6 < size < 1.1 * model.count_params()


@pytest.mark.slow
def test_float_answers_do_not_depend_on_the_batch(engine, tmp_path):
    model, x = zoo.convolutional()
    model = lp.quantize_model(model, PAPER, engine=engine)
    batch, name = np.stack([x[0], x[1] * 1000]), model.inputs[0].name
    for version, (activations, same) in enumerate([("float", True), ("dynamic", False)]):
        lp.export_saved_model(model, tmp_path / str(version), activations=activations)
        serve = serving(tmp_path / str(version))
        (alone,), (beside,) = (serve(**{name: b}).values() for b in (batch[:1], batch))
        assert np.allclose(alone[0], beside[0], atol=1e-6) == same


def test_names_dtypes_and_free_dimensions(engine, tmp_path):
    keras.config.set_dtype_policy("mixed_float16")
    model = lp.quantize_model(zoo.two_heads(100)[0], PAPER, engine=engine)
    lp.export_saved_model(model, tmp_path / "1")
    assert signature(tmp_path / "1") == (
        {"ids": ("int32", [None, None]), "extra": ("float32", [None, 2])},
        {"kind": "float32", "amount": "float32"},
    )
    for batch, length in [(1, 3), (7, 11)]:
        x = {"ids": integers(20, batch, length), "extra": normal(batch, 2)}
        assert_close(serving(tmp_path / "1")(**x), lp.dequantize_model(model)(x), 1e-6)


@pytest.mark.slow
def test_signature_of_a_subclassed_model_is_inferred_or_given(tmp_path):
    tied, dense = (
        lp.quantize_model(zoo.MODELS[name]()[0], PAPER, engine="simulated")
        for name in ("tied", "subclassed")
    )
    lp.export_saved_model(tied, tmp_path / "1")
    lp.export_saved_model(dense, tmp_path / "2")
    lp.export_saved_model(
        tied, tmp_path / "3", input_signature=tf.TensorSpec((1, 9), "int64", "words")
    )
    assert [signature(tmp_path / v)[0] for v in "123"] == [
        {"inputs": ("int32", [None, None])},
        {"inputs": ("float32", [None, 4])},
        {"words": ("int64", [1, 9])},
    ]


@pytest.mark.slow
def test_convolutions_that_keras_would_compile_with_xla(tmp_path):
    layers = [L.Conv1D(4, 2, groups=2), L.Conv1D(3, 2, data_format="channels_first")]
    model = lp.quantize_model(
        keras.Sequential([keras.Input((5, 4), name="x"), *layers]), PAPER, engine="simulated"
    )
    lp.export_saved_model(model, tmp_path / "1")
    first, second = (
        tf.saved_model.load(str(tmp_path / "1")).signatures["serving_default"] for _ in "12"
    )
    del first
    gc.collect()  # The weights of one loaded copy outlive the other, and their own root object.
    assert_close(
        second(x=tf.constant(normal(2, 5, 4))), lp.dequantize_model(model)(normal(2, 5, 4)), 1e-6
    )


def test_lookup_tables_and_float_formats_are_exported(tmp_path):
    text = L.TextVectorization(vocabulary=["a", "b"], output_sequence_length=3)
    model = keras.Sequential(
        [keras.Input((), dtype="string", name="text"), text, L.Embedding(4, 2)]
    )
    converted = lp.quantize_model(model, lp.Precision(lp.FloatingPoint(5, 2)), engine="simulated")
    lp.export_saved_model(converted, tmp_path / "1", example_inputs=["b a"])
    table = converted.layers[1].embeddings.numpy()
    assert_same(serving(tmp_path / "1")(text=["b a"]), table[None, [3, 2, 0]])


def test_a_version_appears_whole_or_not_at_all(tmp_path, monkeypatch):
    old, new = (lp.quantize_model(mlp(n), PAPER, engine="simulated") for n in (2, 3))
    path, save = tmp_path / "models/m/1", tf.saved_model.save

    def interrupted(*args):
        save(*args)
        assert [p for p in path.parent.iterdir() if p.name.isdigit()] == visible
        raise KeyboardInterrupt

    def fail_to_export():
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(tf.saved_model, "save", interrupted)
            lp.export_saved_model(new, path, overwrite=True)

    def width():
        assert list(path.parent.iterdir()) == [path]
        return serving(path)(x=normal(1, 6))["head"].shape[1]

    visible = []
    fail_to_export()
    assert not list(tmp_path.iterdir())
    lp.export_saved_model(old, path)
    visible = [path]
    fail_to_export()
    with pytest.raises(FileExistsError):
        lp.export_saved_model(new, path)
    with pytest.raises(FileExistsError, match="not a SavedModel"):
        lp.export_saved_model(new, path.parent, overwrite=True)
    assert width() == 2
    lp.export_saved_model(new, path, overwrite=True)
    assert width() == 3


def test_what_a_killed_export_left_is_cleared_by_the_next(tmp_path):
    script = f"""
import os, pathlib, runpy
staged = runpy.run_path({str(ROOT / "tf_lowprec/export/atomic.py")!r})["staged"]
with staged(pathlib.Path("1").absolute(), False) as path:
    path.mkdir()
    os._exit(0)
"""
    run_python("-c", script, cwd=tmp_path)
    assert [p.name[0] for p in tmp_path.iterdir()] == ["."]
    lp.export_saved_model(lp.quantize_model(mlp(2), PAPER, engine="simulated"), tmp_path / "1")
    assert [p.name for p in tmp_path.iterdir()] == ["1"]


def test_bad_input_is_refused_and_writes_nothing(tmp_path):
    model, broken = (
        lp.quantize_model(mlp(2), PAPER, engine="simulated"),
        lp.quantize_model(mlp(2), PAPER, engine="simulated"),
    )
    broken.layers[0].bias.assign([np.nan, 0])
    python = L.Lambda(lambda x: tf.numpy_function(np.sin, [x], tf.float32), output_shape=(2,))
    for subject, options, message in [
        (model, {"activations": "int8"}, "`activations` must be"),
        (model, {"example_inputs": normal(2, 5)}, "`example_inputs` for 'x' has shape"),
        (mlp(2), {}, "no quantized weights"),
        (broken, {}, "'head/bias' holds NaN"),
        (keras.Sequential([keras.Input((6,)), model, python]), {}, "cannot run its PyFunc"),
    ]:
        with pytest.raises(ValueError, match=message):
            lp.export_saved_model(subject, tmp_path / "m/1", **options)
    assert not list(tmp_path.iterdir())


def test_fixed_point_archive(engine, tmp_path):
    layers = [L.Dense(4, name="a"), L.BatchNormalization(name="b"), L.Dense(100, name="c")]
    model = lp.quantize_model(keras.Sequential([keras.Input((6,)), *layers]), PAPER, engine=engine)
    lp.save_fixed_point(model, tmp_path / "w.npz")
    saved = np.load(tmp_path / "w.npz", allow_pickle=False)
    for name, bits in [("a", 8), ("c", 16)]:
        mantissa, exponent = saved[f"{name}/kernel/mantissa"], saved[f"{name}/kernel/exponent"]
        assert (mantissa.dtype, saved[f"{name}/kernel/bits"]) == (f"int{bits}", bits)
        assert_same(np.ldexp(np.float32(mantissa), exponent), model.get_layer(name).kernel.numpy())
    assert_same(saved["b/moving_variance/value"], np.ones(4, "float32"))
    assert len(saved.files) == 4 * 3 + 4 + 1 and saved["format_version"] == 1
    with pytest.raises(FileExistsError):
        lp.save_fixed_point(model, tmp_path / "w.npz")
