"""What an export costs, what it refuses as too large, and what an interrupt leaves."""

import sys
import tempfile

import keras
import pytest
import stored
import tensorflow as tf
from support import PAPER, assert_same, integers, mlp, run_python

import tf_lowprec as lp
from tf_lowprec.export import serving_function
from tf_lowprec.export.litert import conversion


def export_onnx(model, path):
    model.export(path, format="onnx")


@pytest.mark.parametrize(
    "export, owner, step",
    [
        (lp.export_saved_model, serving_function, "run"),
        (lp.export_litert, serving_function, "run"),
        (lp.export_litert, tf.lite.TFLiteConverter, "from_saved_model"),
        (export_onnx, serving_function, "run"),
    ],
    ids=["saved_model", "litert_trace", "litert_converter", "onnx"],
)
def test_an_interrupt_leaves_no_file_and_the_model_as_it_was(
    export, owner, step, tmp_path, monkeypatch
):
    model, x = (
        lp.quantize_model(stored.with_adapters(stored.adaptable()), PAPER, engine="simulated"),
        integers(20, 4, 3),
    )
    before, original = model(x), getattr(owner, step)

    def interrupted(*args):
        original(*args)
        assert list(tmp_path.iterdir())
        raise KeyboardInterrupt

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(owner, step, interrupted)
    with pytest.raises(KeyboardInterrupt):
        export(model, tmp_path / "new/1")
    # AutoGraph keeps the source of what it converts there, until the process ends.
    assert not [p for p in tmp_path.iterdir() if not p.name.startswith("__")]
    assert_same(model(x), before)
    assert not tf.config.functions_run_eagerly()


def test_litert_refuses_a_model_past_2_gb_before_any_work(tmp_path, monkeypatch):
    conversion.check_size([keras.KerasTensor((2**15, 2**14 - 1))])
    with pytest.raises(ValueError, match="536,870,912 weights.*limit.*2 GB"):
        conversion.check_size([keras.KerasTensor((2**14, 2**14))] * 2)
    model = lp.quantize_model(mlp(2), PAPER, engine="simulated")
    monkeypatch.setattr(conversion, "_MOST_BYTES", 4 * 14)
    monkeypatch.delattr(serving_function, "run")
    with pytest.raises(ValueError, match="has 14 weights"):
        lp.export_litert(model, tmp_path / "new/model.tflite")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It reads the peak from /proc")
def test_litert_takes_at_most_30_bytes_of_memory_a_weight(tmp_path, usual_allocator):
    script = """
import ctypes, pathlib, keras, tf_lowprec as lp

def resident(field):
    return 1024 * int(pathlib.Path("/proc/self/status").read_text().split(field)[1].split()[0])

layers = [keras.layers.Embedding(8192, 1024)]
layers += [keras.layers.Dense(1024, "relu") for _ in range(16)]
model = keras.Sequential([keras.Input((4,), dtype="int32"), *layers])
count = model.count_params()
model = lp.quantize_model(model, lp.Precision.with_outliers(), engine="integer", classifier=None)
ctypes.CDLL(None).malloc_trim(0)
pathlib.Path("/proc/self/clear_refs").write_text("5")
floor = resident("VmRSS:")
lp.export_litert(model, "model.tflite")
print((resident("VmHWM:") - floor) / count)
"""
    assert 4 < float(run_python("-c", script, cwd=tmp_path)) < 30
